"""An iterative solver for systems that are not symmetric, and may be singular."""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._typing import Array

MAX_STEPS = 1_500
# A solution within this many steps of a well-conditioned recurrence needs no check.
TRUSTED_STEPS = 30
FIRST_ROOM = 16


class NotConvergedError(ArithmeticError):
    pass


def gmres(operator: Callable[[Array], Array], rhs: Array, enough: Array) -> Array:
    """Solve for each row of `rhs`, until its residual is rounding or no more than `enough`.

    The solutions advance together, so that the operator always takes a stack of rows. One that
    does not converge is NaN.
    """
    solutions = np.full(rhs.shape, np.nan)
    running = {j: _solve(row, float(enough[j])) for j, row in enumerate(rhs)}
    products: dict[int, Any] = dict.fromkeys(running)
    while products:
        vectors = {}
        for j, product in products.items():
            try:
                vectors[j] = running[j].send(product)
            except StopIteration as done:
                solutions[j] = done.value
            except NotConvergedError:
                pass
        found = operator(np.array(list(vectors.values()))) if vectors else ()
        products = dict(zip(vectors, found, strict=True))
    return solutions


def _solve(rhs: Array, rounding: float) -> Generator[Array, Array, Array]:
    """GMRES without restarts, which yields each vector that it needs multiplied.

    SciPy's orthogonalises one vector at a time, and has no way to stop at the rounding floor of a
    singular system.
    """
    length = float(np.linalg.norm(rhs))
    target = max(1e-12 * length, rounding)
    if length <= target:
        return np.zeros_like(rhs)
    steps = min(MAX_STEPS, len(rhs))
    basis = np.empty((FIRST_ROOM + 1, len(rhs)))
    upper = np.zeros((FIRST_ROOM, FIRST_ROOM))
    turns: list[tuple[float, float]] = []
    basis[0] = rhs / length
    goals = [length]
    for step in range(steps):
        if step == len(upper):
            basis = np.pad(basis, [(0, step), (0, 0)])
            upper = np.pad(upper, (0, step))
        vector = yield basis[step]
        known = basis[: step + 1]
        column = known @ vector
        vector -= column @ known
        again = known @ vector
        vector -= again @ known
        entries = (column + again).tolist()
        rest = float(np.linalg.norm(vector))
        for i, (cos, sin) in enumerate(turns):
            above, below = entries[i : i + 2]
            entries[i : i + 2] = cos * above + sin * below, cos * below - sin * above
        pivot = float(np.hypot(entries[-1], rest))
        stalled = step > 0 and abs(entries[-1]) < 0.05 * pivot and abs(goals[-1]) < 1e3 * target
        if stalled or pivot <= 1e-13 * upper[0, 0]:
            break
        turns.append((entries[-1] / pivot, rest / pivot))
        upper[:step, step] = entries[:-1]
        upper[step, step] = pivot
        goals[-1:] = turns[-1][0] * goals[-1], -turns[-1][1] * goals[-1]
        basis[step + 1] = vector / (rest or 1)
        # The last correction below gains about as much as a step.
        gain = min(max(4 * abs(turns[-1][1]), 1 / 30), 1)
        if gain * abs(goals[-1]) <= target and _is_trusted(upper[: step + 1, : step + 1]):
            # Close to a multiple of I, the operator is all but undone by that multiple.
            correction = goals[-1] / upper.diagonal().max() * _residual(turns, basis)
            return _combination(upper, goals, basis) + correction
        if abs(goals[-1]) <= target:
            break
    if not turns:
        raise NotConvergedError
    solution = _combination(upper, goals, basis)
    # The recurrence's own residual goes on falling where rounding has taken over.
    if not np.linalg.norm((yield solution) - rhs) <= 1e4 * target:
        raise NotConvergedError
    return solution


def _combination(upper: Array, goals: list[float], basis: Array) -> Array:
    """That of the basis which leaves the least residual."""
    count = len(goals) - 1
    return solve_triangular(upper[:count, :count], goals[:-1], check_finite=False) @ basis[:count]


def _residual(turns: list[tuple[float, float]], basis: Array) -> Array:
    """Its unit vector, which the rotations take to the last axis."""
    weights = [1.0]
    for cos, sin in turns:
        weights = [-sin * weight for weight in weights] + [cos]
    return weights @ basis[: len(weights)]


def _is_trusted(upper: Array) -> bool:
    pivots = upper.diagonal()
    return len(upper) <= TRUSTED_STEPS and bool(pivots.min() > 1e-2 * pivots.max())
