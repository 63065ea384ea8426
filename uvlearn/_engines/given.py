"""The moments of a fit, with the engines that work on them."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._inputs import Names
from .._moments.sums import CompressedRows, Moments
from .._typing import Array, asked_for
from .eigenrows import Eigenrows, find_eigenrows
from .errors import ErrorModels
from .explicit import ExplicitErrors
from .forms import ImplicitRows
from .merging import merge_levels
from .operators import Operators
from .wave_system import KnownSystems

T = TypeVar("T")


class Given:
    """The moments, and the forms of them that several estimators share, each made when needed.

    An estimator gives the covariance of some orthonormal *tested* columns. Those are z, and after
    `testing` also some combinations of absorbed levels.
    """

    def __init__(
        self,
        moments: Moments,
        names: Names,
        n_threads: int | None,
        systems: KnownSystems | None = None,
    ) -> None:
        self.moments = moments
        self.names = names
        self.n_threads = n_threads
        self.systems = {} if systems is None else systems
        # Where many outcomes of one design are tested in turn, the traces of their joint tests.
        self.traces: dict[object, Any] | None = None
        self.n_tested = moments.design.rank
        self._level_directions: Array | None = None
        self._shared: dict[object, Any] = {}
        self._probes: Given | None = None
        self._mixture: Array | None = None

    def share_design(self, probes: "Given", mixture: Array) -> None:
        """Pool with the sums of `probes`, whose residuals the `mixture` takes to ours."""
        self.systems = probes.systems
        self._probes = probes
        self._mixture = mixture

    def testing(self, weights: Array) -> Self:
        """The same, with all tested that these contrasts need. What was worked out is shared."""
        coefficients = self.moments.level_coefficients
        if coefficients is None:
            return self
        directions, basis = coefficients.span(weights, self.compressed)
        fit = replace(self.moments.fit, basis=np.hstack([self.moments.fit.basis, basis]))
        wider = copy.copy(self)
        wider.moments = replace(self.moments, fit=fit)
        wider.n_tested += directions.shape[1]
        wider._level_directions = directions
        return wider

    def tested(self, operators: Operators, directions: Array | None = None) -> ImplicitRows:
        """The tested columns, or (q, n_tested) directions in them, as combinations of C."""
        k = self.moments.design.rank
        found = np.eye(self.n_tested) if directions is None else directions.T
        if self._level_directions is None:
            return ImplicitRows(found[None])
        whole = np.vstack([found[:k], self._level_directions @ found[k:]])
        return ImplicitRows(operators.metric.split(whole))

    def tested_rows(self, operators: Operators, directions: Array | None = None) -> Array:
        """(R, q): the same in the compressed rows. The array may be z itself."""
        if self._level_directions is not None:
            return operators.written_out(self.tested(operators, directions))
        z = operators.compressed.z
        return z if directions is None else z @ directions.T

    def tested_in_blocks(self, operators: Operators, directions: Array | None = None) -> Array:
        """(blocks, size, q): their coefficients, with the levels' rows even if those are zero."""
        found = self.tested(operators, directions).coefficients
        return operators.metric.split(found[0]) if self._level_directions is None else found

    def shared(self, key: object, make: Callable[[], T]) -> T:
        """What does not depend on the tested columns is made once."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    @property
    def compressed(self) -> CompressedRows:
        return asked_for(self.moments.compressed)

    @cached_property
    def eigenrows(self) -> Eigenrows:
        return find_eigenrows(self.moments.design, self.compressed, self.n_threads)

    @property
    def operators(self) -> Operators:
        """The general engine with one wave."""
        design = self.moments.design
        return self.shared(
            "operators", lambda: Operators(self.compressed, design, False, self.n_threads)
        )

    @property
    def exact_operators(self) -> Operators:
        """With one wave, and the effects taken out to full precision."""
        return self.shared("exact", lambda: self.operators.without_leaks())

    @property
    def wave_operators(self) -> Operators:
        """The same with the waves, if there are any."""
        if self._probes is not None:
            return self._probes.wave_operators
        if self.compressed.waves is None:
            return self.exact_operators

        def make() -> Operators:
            merged = merge_levels(self.compressed)
            return Operators(merged, self.moments.design, True, self.n_threads).without_leaks()

        return self.shared("waves", make)

    def errors(self, operators: Operators) -> ErrorModels:
        return self._owner(operators).shared(operators, lambda: ErrorModels(operators))

    def explicit_errors(self, operators: Operators) -> ExplicitErrors:
        key = ExplicitErrors, operators
        return self._owner(operators).shared(key, lambda: ExplicitErrors(operators))

    def by_outcome(self, operators: Operators, values: Array) -> Array:
        """Turn sums of the operators' residuals, one for each outcome, into those of our own."""
        if self._owner(operators) is self:
            return values
        mixture = asked_for(self._mixture)
        return np.tensordot(mixture, values[: mixture.shape[1]], 1)

    def _owner(self, operators: Operators) -> "Given":
        """The probes, if these operators are theirs; or else this one."""
        if self._probes is not None and operators is self._probes.wave_operators:
            return self._probes
        return self
