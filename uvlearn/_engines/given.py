"""The moments of a fit, with the engines that work on them."""

from functools import cached_property

from .._inputs import Names
from .._moments.sums import CompressedRows, Moments
from .._typing import asked_for
from .eigenrows import Eigenrows, find_eigenrows
from .operators import Operators


class Given:
    """The moments, and the forms of them that several estimators share, each made when needed."""

    def __init__(self, moments: Moments, names: Names, n_threads: int | None) -> None:
        self.moments = moments
        self.names = names
        self.n_threads = n_threads

    @property
    def compressed(self) -> CompressedRows:
        return asked_for(self.moments.compressed)

    @cached_property
    def eigenrows(self) -> Eigenrows:
        return find_eigenrows(self.moments.design, self.compressed, self.n_threads)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.compressed, self.moments.design, False, self.n_threads)

    @cached_property
    def wave_operators(self) -> Operators:
        if self.compressed.waves is None:
            return self.exact_operators
        return Operators(self.compressed, self.moments.design, True, self.n_threads).without_leaks()

    @cached_property
    def exact_operators(self) -> Operators:
        return self.operators.without_leaks()
