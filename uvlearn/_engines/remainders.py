"""What the own part Σ(a_c'e_c)² of a variance misses under a pooled structure."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._linalg.packed import packed_size, triangle
from .._progress import Progress
from .._threads import share_out
from .._typing import Array
from .errors import OwnSums
from .forms import Forms, Ratio, Rows, in_batches
from .given import Given
from .pooled import PooledStructure


class Remainders:
    """`own` has the weights a for each tested column, or is None where there is no own part."""

    def __init__(self, given: Given, structure: PooledStructure, own: Rows | None) -> None:
        self.structure = structure
        self.own = own
        self._operators = structure.operators
        self._tested = given.tested_in_blocks(self._operators)

    def variance(self, gram: Array) -> Array:
        """(k, k): that of the tested columns, where `gram` is C'ΣC."""
        return self._operators.metric.form(gram, self._tested)

    @cached_property
    def reference_variances(self) -> Array:
        """(2, k, k): under D and under BB'."""
        operators = self._operators
        return np.array([self.variance(operators.row_gram), self.variance(operators.wave_gram)])

    def missed(self, sigma2: float, wave_cov: Array | None) -> Array:
        """(k, k): the variance less the own part's expectation, under σ²D + BΛB'."""
        gram = self._operators.project(self._operators.ones, sigma2, wave_cov)
        return self.missed_at(self._operators.ones, sigma2, wave_cov, gram)

    def missed_at(self, scales: Array, sigma2: float, wave_cov: Array | None, gram: Array) -> Array:
        """The same under Σ = scales·(σ²D + BΛB'), for which `gram` is C'ΣC."""
        if self.own is None:
            return self.variance(gram)
        expected = self.structure.errors.expect_own(self.own, scales, sigma2, wave_cov, gram)
        return self.variance(gram) - expected

    @cached_property
    def missed_noise(self) -> Array:
        return self.missed(1, None)

    def fitted(self) -> Array:
        """(m, k, k): what is missed under each outcome's fitted structure."""
        sigma2 = self.structure.sigma2
        wave_cov = self.structure.wave_cov
        k = self._tested.shape[2]
        if len(sigma2) <= packed_size(k):
            return np.array([self.missed(*pair) for pair in zip(sigma2, wave_cov, strict=True)])
        # One pass for the entries, rather than one for each outcome.
        first, second, _ = triangle(k)
        matrix = sigma2[:, None, None] * self.missed_noise
        for places, contrasts, pairs in self._batches(np.eye(k)[first], np.eye(k)[second]):
            weights, _ = self._missed_waves(contrasts, pairs)
            matrix[:, first[places], second[places]] += np.einsum("mst,hst->mh", wave_cov, weights)
        matrix[:, second, first] = matrix[:, first, second]
        return matrix

    def null_forms(self, with_noise: bool) -> Array:
        """What a variance would miss of the Λ that the equations do not see.

        `with_noise` adds what they do not see of σ² and Λ together.
        """
        structure = self.structure
        mass = self._operators.cell_mass
        found = []
        if structure.hidden_waves is not None:
            found.append(self.missed(0, structure.hidden_waves) / mass)
        if with_noise and not (structure.has_sigma2 or structure.noise_is_a_wave_effect):
            found.append(self.missed(1, -structure.noise_in_waves) / (1 + mass))
        return np.array(found)

    def _batches(self, left: Array, right: Array) -> Iterator[tuple[Array, Array, Array]]:
        most_forms = self.structure.errors.most_forms
        return in_batches(left, right, most_forms, 16 * self._operators.index.most_rows)

    def _missed_waves(self, contrasts: Array, pairs: Array) -> tuple[Array, OwnSums | None]:
        """(h, T, T): the weights of Λ in `missed`; and the own part's sums that they are from."""
        rows = None if self.own is None else self.own @ contrasts.T
        return self.structure.errors.missed_waves(self._tested @ contrasts.T, rows, pairs)

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """(q, 5), of the estimates before any floor. NaN where the wave system has no solution."""
        out = np.empty((len(left), 5))
        with Progress(len(left), "tests' degrees of freedom") as progress:

            def fill(batch: tuple[Array, Array, Array]) -> None:
                places, contrasts, pairs = batch
                out[places] = self._traces(contrasts, pairs, ratio)
                progress.advance(len(places))

            # The first batch makes the sums that all share.
            first, *others = self._batches(left, right)
            fill(first)
            share_out(fill, others, self._operators.n_threads)
        return out

    def _traces(self, contrasts: Array, pairs: Array, ratio: Ratio) -> Array:
        structure = self.structure
        rows = None if self.own is None else self.own @ contrasts.T
        of_waves, own = self._missed_waves(contrasts, pairs)
        of_noise = np.zeros(len(pairs))
        if structure.has_sigma2:
            of_noise = (contrasts @ self.missed_noise @ contrasts.T)[*pairs.T]
        sizes = ((contrasts @ self.reference_variances[1]) * contrasts).sum(axis=1)
        sizes = np.sqrt(np.abs(sizes[pairs].prod(axis=1)))
        theta, wave_theta = structure.form_weights(of_noise, of_waves, sizes)
        failed = np.isnan(wave_theta[:, 0, 0])
        wave_theta[failed] = 0
        forms = Forms(pairs, rows, structure.omega, theta, wave_theta)
        return np.where(failed[:, None], np.nan, structure.errors.form_traces(forms, ratio, own))
