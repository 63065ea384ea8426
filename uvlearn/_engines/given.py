"""The moments of a fit, with the engines that work on them."""

from functools import cached_property

from .._inputs import Names
from .._moments.sums import CompressedRows, Moments
from .._routes import Route
from .._typing import asked_for
from .alike import AlikeOperators
from .balanced import BalancedOperators
from .eigenrows import Eigenrows, find_eigenrows
from .operators import Operators
from .wave_system import KnownSystems


class Given:
    """The moments, and the forms of them that several estimators share, each made when needed."""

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

    @property
    def compressed(self) -> CompressedRows:
        return asked_for(self.moments.compressed)

    @cached_property
    def eigenrows(self) -> Eigenrows:
        return find_eigenrows(self.moments.design, self.compressed, self.n_threads)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.compressed, self.moments.design, False, self.n_threads)

    def for_route(self, route: Route, by_wave: bool) -> Operators:
        """Free of leaks."""
        design = self.moments.design
        if route.balanced is not None:
            return BalancedOperators(
                self.compressed, design, route.balanced, by_wave, self.n_threads
            )
        if not by_wave or self.compressed.waves is None:
            return self.exact_operators
        if route.kinds is not None:
            return AlikeOperators(
                Operators(self.compressed, design, True, None), design, route.kinds
            )
        return self._wave_operators

    @cached_property
    def _wave_operators(self) -> Operators:
        return Operators(self.compressed, self.moments.design, True, self.n_threads).without_leaks()

    @cached_property
    def exact_operators(self) -> Operators:
        return self.operators.without_leaks()
