"""The equations for Λ: Σ_c ω_c B_c'(M BΛB' M)B_c = Σ_c ω_c B_c'e_c e_c'B_c.

They are not symmetric, and fixed effects make them singular. A few waves are solved for directly,
and many by iteration, as the system is then close to diagonal.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._linalg.gmres import gmres
from .._linalg.packed import kron_operator, pack, triangle, unpack
from .._linalg.solvers import SINGULAR
from .._routes import WaveSolver
from .._threads import SMALL_ALGEBRA, Span, add_up, map_slabs, serial_blas
from .._typing import Array
from .cluster_pairs import ClusterPairs
from .operators import Operators

FEWEST_KEPT_WAVES = 20


class Factors(NamedTuple):
    """A pivoted QR of the scaled system, and an orthonormal basis of what it does not see."""

    left: Array
    upper: Array
    pivots: Array
    null: Array


# They depend on the design alone, so the batches of a simulation share them.
KnownSystems = dict[tuple[int, bytes], Factors]


class WaveSystem:
    """Matrices over the waves come and go with a leading axis."""

    def __init__(self, operators: Operators, omega: Array) -> None:
        self._operators = operators
        self._omega = omega
        self.n_waves = operators.n_waves
        if self.n_waves == 1:
            mass = operators.compressed.mass[:, None]
        else:
            mass = operators.by_wave(operators.iota[:, None])[0]
        first, second, _ = triangle(self.n_waves)
        counts = np.bincount(operators.for_all(np.arange(len(omega))))
        sizes = ((mass.T * (counts * omega)) @ mass)[first, second]
        self._scale = 1 / np.sqrt(np.where(sizes > 0, sizes, np.inf))

    def apply(self, wave_cov: Array, transposed: bool = False) -> Array:
        ones = self._operators.ones
        inner, outer = (self._omega, ones) if transposed else (ones, self._omega)
        return self._operators.expect(inner, outer, 0, np.ascontiguousarray(wave_cov))

    def project(self, wave_cov: Array) -> Array:
        """(K, K): Σ C'B wave_cov B'C"""
        return self._operators.project(self._operators.ones, 0, np.ascontiguousarray(wave_cov))

    def spread(self, gram: Array) -> Array:
        """(T, T): Σ B'C Γ gram Γ C'B"""
        return self._operators.expect(self._operators.ones, self._operators.ones, 0, None, gram)

    def solve(self, rhs: Array, shortest: bool) -> Array:
        """With `shortest`, the solution of least Frobenius norm."""
        raise NotImplementedError

    def solve_transposed(self, rhs: Array, before: Array) -> Array:
        """Each right side is a difference of terms like `before`, and has their rounding."""
        raise NotImplementedError

    def hidden(self) -> Array | None:
        """A random Λ that the equations do not see, of length about 1."""
        raise NotImplementedError


class FactoredSystem(WaveSystem):
    def __init__(self, pairs: ClusterPairs, solver: WaveSolver, known: KnownSystems) -> None:
        super().__init__(pairs.operators, pairs.omega)
        self._coupling: Array | None = None  # (S, K(K + 1)/2): `project`, packed on both sides
        key = self.n_waves, pairs.omega.tobytes()
        # Small systems are made anew, which is quick and also gives their couplings.
        if key not in known or self.n_waves < FEWEST_KEPT_WAVES:
            known[key] = self._factor(self._matrix(pairs, solver))
        self._left, self._upper, self._pivots, self._null = known[key]

    def _matrix(self, pairs: ClusterPairs, solver: WaveSolver) -> Array:
        if solver == WaveSolver.BY_COUPLINGS:
            return self._assemble()
        if solver == WaveSolver.BY_PAIRS:
            return pairs.system
        size = len(self._scale)
        units = (unpack(np.eye(1, size, j)[0], self.n_waves) for j in range(size))
        return np.array([pack(self.apply(unit)) for unit in units]).T

    def _factor(self, matrix: Array) -> Factors:
        scale = self._scale
        size = len(scale)
        left, upper, order = qr(matrix * scale * scale[:, None], pivoting=True, check_finite=False)
        rank = int((np.abs(upper.diagonal()) > SINGULAR).sum())
        square = np.ascontiguousarray(upper[:rank, :rank])
        null = np.zeros((size, size - rank))
        null[order[rank:], np.arange(size - rank)] = 1
        if 0 < rank < size:
            null[order[:rank]] = -solve_triangular(square, upper[:rank, rank:], check_finite=False)
        null *= scale[:, None]
        null = null[:, null.any(axis=0)]  # a pair of waves that no cluster has stays zero
        return Factors(
            left[:, :rank], square, order[:rank], np.linalg.qr(null)[0] if null.size else null
        )

    def _assemble(self) -> Array:
        """Σ ω(N ⊗ N − N ⊗ K − K ⊗ N) + (Σ ωF ⊗ F)(Γ ⊗ Γ)(ΣF ⊗ F)', with K = FΓF'."""
        operators = self._operators
        omega = self._omega
        n_waves = self.n_waves
        size = operators.metric.size
        first, second, scale = triangle(n_waves)
        width = n_waves * size
        alike = np.ptp(omega) == 0
        step = max(64, 2**17 // width)

        def add(span: Span) -> list[Array]:
            local = np.zeros((len(first), len(first)))
            outer = np.zeros((width, width))
            weighted_outer = np.zeros(0 if alike else (width, width))
            for start in range(*span, step):
                stop = min(start + step, span[1])
                couplings, grams = operators.couplings(start, stop)
                weights = omega[start:stop, None]
                grams = grams.reshape(2, stop - start, -1).take(first * n_waves + second, axis=2)
                local += (weights * grams[0]).T @ grams[1]
                flat = couplings.reshape(-1, width)
                outer += flat.T @ flat
                if not alike:
                    flat *= np.sqrt(weights)
                    weighted_outer += flat.T @ flat
            return [local, outer, weighted_outer]

        def by_pairs_of_waves(outer: Array) -> Array:
            return outer.reshape(n_waves, size, n_waves, size)[first, :, second]

        with serial_blas(width):
            threads = operators.n_threads if width <= SMALL_ALGEBRA else 1
            slabs = map_slabs(add, len(omega), width**2 / 16, threads, width**2)
            local, outer, weighted_outer = add_up(slabs)
        grams = by_pairs_of_waves(outer)
        self._coupling = pack(grams) * scale[:, None]
        left = omega[0] * pack(grams) if alike else pack(by_pairs_of_waves(weighted_outer))
        right = pack(operators.whole_metric @ grams @ operators.whole_metric)
        return kron_operator(local, n_waves, 1) + (left @ right.T) * scale * scale[:, None]

    def project(self, wave_cov: Array) -> Array:
        if self._coupling is None:
            return super().project(wave_cov)
        return unpack(pack(wave_cov) @ self._coupling, self._operators.metric.size)

    def spread(self, gram: Array) -> Array:
        if self._coupling is None:
            return super().spread(gram)
        return unpack(self._coupling @ pack(self._operators.metric.around(gram)), self.n_waves)

    def _back(self, rhs: Array, trans: str = "N") -> Array:
        if not rhs.size:
            return rhs
        return solve_triangular(self._upper, rhs, trans=trans, check_finite=False)

    def solve(self, rhs: Array, shortest: bool) -> Array:
        scale = self._scale[:, None]
        solution = np.zeros((len(scale), len(rhs)))
        solution[self._pivots] = self._back(self._left.T @ (scale * pack(rhs).T))
        solution *= scale
        solution -= self._null @ (self._null.T @ solution)
        return unpack(solution.T, self.n_waves)

    def solve_transposed(self, rhs: Array, before: Array) -> Array:
        solution = self._left @ self._back((pack(rhs) * self._scale).T[self._pivots], "T")
        return unpack(solution.T * self._scale, self.n_waves)

    def hidden(self) -> Array | None:
        if not self._null.size:
            return None
        mixed = self._null @ np.random.default_rng(0).uniform(0.5, 1, self._null.shape[1])
        return unpack(mixed / np.linalg.norm(mixed), self.n_waves)


class IteratedSystem(WaveSystem):
    @cached_property
    def _visible(self) -> Array:
        """The projector on the wave profiles v that leave residuals: MBv ≠ 0.

        Unit effects hide the constant, for one. It follows from the design alone.
        """
        operators = self._operators
        shown = operators.expect(operators.ones, self._omega, 1, None)
        first, second, _ = triangle(self.n_waves)
        scale = np.sqrt(self._scale[first == second])
        values, axes = np.linalg.eigh(shown * scale * scale[:, None])
        hidden = np.linalg.qr(scale[:, None] * axes[:, values <= SINGULAR])[0]
        if hidden.shape[1] == self.n_waves:
            return np.zeros(shown.shape)
        return np.eye(self.n_waves) - hidden @ hidden.T

    def _iterate(self, rhs: Array, scale: Array, transposed: bool, before: Array) -> Array:
        def equations(wave_cov: Array) -> Array:
            return scale * pack(self._visible @ wave_cov @ self._visible)

        def operator(vector: Array) -> Array:
            return equations(self.apply(unpack(scale * vector, self.n_waves), transposed))

        rounding = 1e-14 * float(np.linalg.norm(scale * pack(before)))
        return unpack(scale * gmres(operator, equations(rhs), rounding), self.n_waves)

    def solve(self, rhs: Array, shortest: bool) -> Array:
        # Unscaled, the iterates stay orthogonal to what is hidden, but converge more slowly.
        scale = np.sign(self._scale) if shortest else self._scale
        return np.array([self._iterate(part, scale, False, part) for part in rhs])

    def solve_transposed(self, rhs: Array, before: Array) -> Array:
        parts = zip(rhs, before, strict=True)
        return np.array([self._iterate(part, self._scale, True, terms) for part, terms in parts])

    def hidden(self) -> Array | None:
        drawn = np.random.default_rng(0).standard_normal(len(self._scale)) * np.sign(self._scale)
        wave_cov = unpack(drawn / np.linalg.norm(drawn), self.n_waves)
        return wave_cov - self.solve(self.apply(wave_cov)[None], False)[0]


def make_system(pairs: ClusterPairs, solver: WaveSolver, known: KnownSystems) -> WaveSystem:
    if solver == WaveSolver.ITERATED:
        return IteratedSystem(pairs.operators, pairs.omega)
    return FactoredSystem(pairs, solver, known)
