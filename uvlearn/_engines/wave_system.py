"""The equations for Λ: Σ_c ω_c B_c'(M BΛB' M)B_c = Σ_c ω_c B_c'e_c e_c'B_c.

They are not symmetric, and fixed effects make them singular. A few waves are solved for directly,
and many by iteration, as the system is then close to diagonal.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._linalg.gmres import gmres
from .._linalg.packed import pack, packed_size, triangle, unpack
from .._linalg.solvers import SINGULAR, SquareSystem
from .._linalg.tables import reciprocal
from .._progress import Progress
from .._routes import WaveSolver
from .._threads import Span, even_parts, map_slabs
from .._typing import Array
from .errors import Errors
from .wave_sums import STACK

# Iteration can fail in a sparse panel. Up to this many equations, they are then solved directly.
MOST_EQUATIONS = 5_000
# Relative to the terms that a right side is the difference of, this is rounding.
ROUNDING = 1e-14
# And this moves the degrees of freedom only beyond their eighth digit.
NEGLIGIBLE = 1e-8
# Of a matrix of length 1, the iteration may leave this much.
HIDDEN_ROUNDING = 1e-10
# Times the square of the effects' inflation. Hidden directions were measured at 1/30 of that.
LIFTED_ROUNDING = 2e-16
MOST_ROUNDING = 1e-3
# The preconditioner's diagonal keeps this share of what it would be without effects.
LEAST_DIAGONAL = 0.01
# Matrices this small are iterated in larger stacks.
FEW_VALUES = 2**14
# Safely below the half at which the columns could hide a Λ.
LOW_LEVERAGE = 0.25

# The scaled system, and an orthonormal basis of the packed Λ that it does not see. They depend on
# the design alone, so the batches of a simulation share them.
Factors = tuple[SquareSystem, Array]
KnownSystems = dict[tuple[int, bytes], Factors]


class WaveSystem:
    """Matrices over the waves come and go with a leading axis. One without a solution is NaN."""

    def __init__(
        self, errors: Errors, omega: Array, solver: WaveSolver, known: KnownSystems
    ) -> None:
        self._errors = errors
        self._operators = operators = errors.operators
        self._omega = omega
        self._known = known
        self.n_waves = operators.n_waves
        self._key = self.n_waves, omega.tobytes()
        self._solver = WaveSolver.DIRECT if self._key in known else solver
        self._mass = operators.by_wave(operators.iota[:, None])[0]
        self._scale = np.sqrt(reciprocal((self._mass.T * omega) @ self._mass))
        self._hidden: Array | None = None

    @property
    def size_of_shocks(self) -> float:
        """What the trace of the left side for Λ = I would be without columns, to tell it from 0."""
        operators = self._operators
        return self._omega @ (operators.compressed.mass**2 / operators.wave_counts)

    def apply(self, wave_covs: Array, transposed: bool = False) -> Array:
        """The left side for each Λ: a local part, and one that goes through the columns."""
        sums = self._errors.sums
        ones = self._operators.ones
        inner, outer = (self._omega, ones) if transposed else (ones, self._omega)
        by_columns, local = sums.project_with_local(wave_covs, inner, self._omega)
        local += sums.spread(self._operators.metric.around(by_columns), outer)
        return local

    def solve(self, rhs: Array, shortest: bool) -> Array:
        """With `shortest`, the solution of least Frobenius norm."""
        if self._solver == WaveSolver.ITERATED:
            found = self._iterate_forward(rhs, shortest)
            if self._settles(found):
                return found
        system, null = self._factors
        solution = system.solve(pack(self._scale * rhs).T).T
        solution = pack(self._scale * unpack(solution, self.n_waves))
        return unpack(solution - (solution @ null) @ null.T, self.n_waves)

    def solve_transposed(self, rhs: Array, sizes: Array) -> Array:
        """Each right side is a difference of matrices whose traces are about its size."""
        if self._solver == WaveSolver.ITERATED:
            scale = self._preconditioner
            least = scale.diagonal()[scale.diagonal() > 0].min()
            enough = NEGLIGIBLE * sizes * least / self.n_waves**0.5
            found = self._iterate(partial(self.apply, transposed=True), rhs, scale, enough)
            if self._settles(found):
                return found
        solution = self._factors[0].solve_transposed(pack(self._scale * rhs).T)
        return self._scale * unpack(solution.T, self.n_waves)

    def hidden(self) -> Array | None:
        """A random Λ that the equations do not see, of length about 1. It follows a `solve`.

        It may be None where all that they hide is taken out within each cluster.
        """
        if self._solver == WaveSolver.ITERATED:
            return self._hidden
        return mix_at_random(self._factors[1], self.n_waves)

    def _settles(self, found: Array) -> bool:
        """Whether these iterated solutions stand. If not, the system is direct from now on."""
        if np.isnan(found[:, 0, 0]).any() and packed_size(self.n_waves) <= MOST_EQUATIONS:
            self._solver = WaveSolver.DIRECT
        return self._solver == WaveSolver.ITERATED

    @cached_property
    def _rounding(self) -> float:
        """What the scaled system shows of a Λ that the design hides.

        Where little weight links the effects, Γ has entries far above those of the levels' own
        weights, and the maps, in which Γ stands twice, cancel those.
        """
        return max(
            SINGULAR, min(LIFTED_ROUNDING * self._operators.index.inflation**2, MOST_ROUNDING)
        )

    @property
    def _factors(self) -> Factors:
        if self._key not in self._known:
            self._known[self._key] = self._factor()
        return self._known[self._key]

    def _factor(self) -> Factors:
        size = packed_size(self.n_waves)
        step = self._errors.stack_size
        matrix = np.empty((size, size), order="F")
        with Progress(size, "equations for the waves") as progress:
            for start in range(0, size, step):
                units = unpack(np.eye(min(step, size - start), size, start), self.n_waves)
                found = self._scale * self.apply(self._scale * units)
                matrix[:, start : start + step] = pack(found).T
                progress.advance(len(units))
        system = SquareSystem(matrix, self._rounding)
        null = pack(self._scale * unpack(system.null.T, self.n_waves)).T
        null = null[:, null.any(axis=0)]  # a pair of waves that no cluster has stays zero
        return system, np.linalg.qr(null)[0] if null.size else null

    @cached_property
    def _unseen(self) -> Array:
        """(T, _): an orthonormal basis of the wave profiles v that leave no residuals: MBv = 0.

        Unit effects hide the constant, for one. It follows from the design alone.
        """
        shown = self._errors.sums.expect(self._omega)
        scale = np.sqrt(self._scale.diagonal())
        values, axes = np.linalg.eigh(shown * scale * scale[:, None])
        return np.linalg.qr(scale[:, None] * axes[:, values <= self._rounding])[0]

    @cached_property
    def _preconditioner(self) -> Array:
        """(T, T): the inverse root of about the system's diagonal.

        In a wave, an effect for the clusters of a block leaves M_cd = m_c[c = d] − m_cm_d/Σm.
        """
        diagonal = np.zeros(self._scale.shape)
        index = self._operators.index
        for clusters in np.split(index.order, np.cumsum(np.bincount(index.blocks))[:-1]):
            mass = self._mass[clusters]
            shares = mass * reciprocal(mass.sum(axis=0))
            weighted = mass.T * self._omega[clusters]
            own = weighted @ (mass * shares)
            diagonal += (weighted @ mass) * (LEAST_DIAGONAL + 1 + shares.T @ shares) - own - own.T
        return np.sqrt(reciprocal(diagonal))

    def _visible(self, matrices: Array) -> Array:
        """The matrices projected off the unseen profiles on both sides, and packed."""
        unseen = self._unseen
        if unseen.shape[1] == self.n_waves:
            return np.zeros((len(matrices), packed_size(self.n_waves)))
        along = matrices @ unseen
        return pack(matrices - (2 * along - unseen @ (unseen.T @ along)) @ unseen.T)

    def _shows_all_else(self) -> bool:
        """Whether the design's structure proves that only the unseen profiles are hidden.

        For a block-diagonal P, tr (PM)² ≥ (1 − 2h) tr P², with h the largest leverage of a cluster.
        Below a half, then, the columns hide nothing. And a cluster that has every wave shows all
        that its own effects leave.
        """
        operators = self._operators
        if operators.leverages.max() > LOW_LEVERAGE or operators.index.most_inner:
            return False
        ranks = operators.index.levels.counts * len(operators.index.level_entries)
        has_all = (self._mass > 0).all(axis=1)
        return bool((ranks[has_all] <= self._unseen.shape[1]).any())

    def _iterate_forward(self, rhs: Array, shortest: bool) -> Array:
        """Unless the structure settles `hidden`, that is what a solution loses of a random Λ."""

        def iterate(apply: Callable[[Array], Array], rhs: Array, scale: Array) -> Array:
            enough = ROUNDING * np.linalg.norm(scale * rhs, axis=(1, 2))
            return self._iterate(apply, rhs, scale, enough)

        scale = self._preconditioner
        if self._shows_all_else():
            found = iterate(self.apply, rhs, scale)
            return unpack(self._visible(found), self.n_waves) if shortest else found
        seen = scale > 0
        draws = np.random.default_rng(0).standard_normal((1, packed_size(self.n_waves)))
        drawn = seen * unpack(draws / np.linalg.norm(draws), self.n_waves)
        found = iterate(self.apply, np.concatenate([rhs, self.apply(drawn)]), scale)
        if np.isnan(found[-1, 0, 0]):
            return np.full(rhs.shape, np.nan)
        self._hidden = hidden = drawn[0] - found[-1]
        if not shortest:
            return found[:-1]
        if seen.all() and np.linalg.norm(self._visible(hidden[None])) <= HIDDEN_ROUNDING:
            return unpack(self._visible(found[:-1]), self.n_waves)
        # More is hidden than those profiles. The shortest solution is Ψ'z, where ΨΨ'z = rhs.
        found = iterate(lambda z: self.apply(self.apply(z, True)), rhs, scale**2)
        return found if np.isnan(found).any() else self.apply(found, True)

    def _iterate(
        self, apply: Callable[[Array], Array], rhs: Array, scale: Array, enough: Array
    ) -> Array:
        """Threads share the right sides, a few at a time."""
        sums = self._errors.sums
        for weights in self._operators.ones, self._omega:
            sums.prepare(weights)
        factors = scale[triangle(self.n_waves)[:2]]
        step = min(self._errors.stack_size, STACK * max(1, FEW_VALUES // scale.size))

        def operator(vectors: Array) -> Array:
            return factors * self._visible(apply(unpack(factors * vectors, self.n_waves)))

        def solve(span: Span) -> Array:
            parts = even_parts(span, step)
            found = [gmres(operator, factors * self._visible(rhs[p]), enough[p]) for p in parts]
            return unpack(factors * np.concatenate(found), self.n_waves)

        cost = 20 * sums.cost * (len(rhs) >= STACK)
        slabs = map_slabs(solve, len(rhs), cost, self._operators.n_threads, len(rhs) * cost / 30)
        return np.concatenate(list(slabs))


def mix_at_random(null: Array, n_waves: int) -> Array | None:
    """A Λ of length 1 from some packed orthonormal ones, unless there are none."""
    if not null.size:
        return None
    mixed = null @ np.random.default_rng(0).uniform(0.5, 1, null.shape[1])
    return unpack(mixed / np.linalg.norm(mixed), n_waves)
