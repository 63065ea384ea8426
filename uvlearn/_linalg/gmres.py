"""An iterative solver for systems that are not symmetric, and may be singular."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from .._typing import Array

MAX_STEPS = 1_500


class NotConvergedError(ArithmeticError):
    pass


def gmres(operator: Callable[[Array], Array], rhs: Array, rounding: float) -> Array:
    """GMRES without restarts. SciPy's orthogonalises one vector at a time, and has no way to
    stop at the rounding floor of a singular system.
    """
    length = float(np.linalg.norm(rhs))
    target = max(1e-12 * length, rounding)
    if length <= target:
        return np.zeros_like(rhs)
    steps = min(MAX_STEPS, len(rhs))
    basis = np.empty((steps + 1, len(rhs)))
    upper = np.zeros((steps, steps))
    turns: list[tuple[float, float]] = []
    basis[0] = rhs / length
    goals = [length]
    for step in range(steps):
        vector = operator(basis[step])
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
        if abs(goals[-1]) <= target:
            break
        basis[step + 1] = vector / rest
    if not turns:
        raise NotConvergedError
    count = len(turns)
    solution = solve_triangular(upper[:count, :count], goals[:-1]) @ basis[:count]
    # The recurrence's own residual goes on falling where rounding has taken over.
    if not np.linalg.norm(operator(solution) - rhs) <= 1e4 * target:
        raise NotConvergedError
    return solution
