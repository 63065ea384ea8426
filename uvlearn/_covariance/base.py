"""What every covariance estimator answers, in the orthonormal coordinates Z."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._engines.eigenrows import Eigenrows
from .._engines.forms import Ratio
from .._engines.given import Given
from .._kernels.traces import Traces
from .._linalg.packed import packed_size
from .._linalg.tolerances import FORM_ROUNDING, LOADING_ROUNDING
from .._moments.two_way import DOMINANT
from .._routes import Engine, Route
from .._threads import SMALL_ALGEBRA, Span, map_slabs, pieces, serial_blas
from .._typing import Array

RUNNING_VALUES = 2**22
SINGLE_ROW = (
    "it rests on a single row, whose residual is zero by construction. Drop that row and its dummy"
)

AddClusters = Callable[[Traces, int, int], None]


@dataclass(frozen=True)
class Scales:
    """What each cluster's residuals show of its noise."""

    ratios: Array  # (m, C): its variance over the mean cluster's, or NaN
    freedom: Array  # (C,): its residual degrees of freedom


class Found(NamedTuple):
    """An estimate of Z'ΣZ, with the contrasts for which it does not hold.

    It exists for contrasts l and r where l'Nr = 0 for each of the `null_forms` N, and neither
    loads on an `unseen` direction.
    """

    matrix: Array  # (m, k, k)
    null_forms: Array | None = None  # (_, k, k)
    unseen: Array | None = None  # (_, k)
    doubtful: Array | None = None  # (_, k): a contrast that loads on these gets a warning
    dominant: Array | None = None  # (_, k, k): and so does one with most of its length in one
    rivals: tuple[Array, ...] = ()  # other estimates, of which a test takes the largest
    fitted_variances: Array | None = None  # (2, m): σ² and φ, for the "fitted" d.f.
    scales: Scales | None = None
    own_matrix: Array | None = None  # (m, k, k): the part of a blend that is not borrowed
    cautions: tuple[str, ...] = ()  # warnings for every test


class Covariance:
    """For contrasts l and r, an estimate is a quadratic form e'Ae in the residuals.

    Contrasts are the rows of an array, and have unit length. This base class is the estimate
    where there are no residuals: it exists nowhere.
    """

    packs = False  # whether it solves for the packed entries of a k x k matrix
    borrowed_share = 0.0
    blends = False  # whether that share differs between contrasts, and is worth a note
    # Why an estimate may not exist. "{remedy}" stands for `if_one_cluster`.
    why_not = "the model has no residual degrees of freedom. Use fewer regressors or more rows"

    def __init__(self, given: Given, route: Route) -> None:
        self.given = given
        self.route = route
        self.moments = given.moments
        self.n_threads = given.n_threads
        self.rank = given.n_tested
        with self.serial_blas():
            self.found = self.estimate()

    @property
    def n_clusters(self) -> int:
        """Those that dof="clusters" counts."""
        return self.moments.n_clusters

    @property
    def if_one_cluster(self) -> str:
        """The remedy where one or two clusters determine a contrast."""
        design = self.moments.design
        effects = self.moments.effects
        if effects is not None and not effects.exact:
            return "Absorb fewer levels, so that the default can borrow that error"
        remedy = "Use the default cov_type, which borrows that error from the other clusters"
        if self.given.names.time is None and not design.identifies_tau:
            remedy = (
                "If the rows are waves of a panel, pass time= with the default cov_type; if not, "
                'use cov_type="blend"'
            )
        if not design.absorbs and not design.shows_cluster_effects:
            remedy += ". No method tests a cluster's own dummy, so absorb those"
        return remedy

    def doubts(self, names: list[str], contrasts: Array) -> list[str]:
        """With two clusterings, warnings about contrasts that have an estimate."""
        return []

    def serial_blas(self) -> AbstractContextManager[None]:
        design = self.moments.design
        compressed = self.moments.compressed
        if compressed is None:
            return nullcontext()
        if self.packs:
            return serial_blas(packed_size(design.rank), compressed.values.size)
        # The general engine shares its own products among threads.
        size = max(compressed.n_columns, compressed.n_waves**2)
        if self.route.engine == Engine.OPERATORS and self.blends:
            size = min(size, SMALL_ALGEBRA)
        return serial_blas(size, compressed.values.size)

    def estimate(self) -> Found:
        k = self.rank
        return Found(np.zeros((len(self.moments.fit.unit), k, k)), unseen=np.eye(k))

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """(q, 5): p, q, T₀, T₁ and T₂ of the form for each pair of contrasts.

        With a `ratio` τ²/σ², only p + ratio·q and T₀ + 2·ratio·T₁ + ratio²·T₂ need be right.
        """
        raise NotImplementedError

    def means(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """(q, 2): p and q alone, each of them right. q is not needed where `ratio` is 0."""
        return self.traces(left, right, 0 if ratio == 0 else None)[:, :2]

    def borrowed(self, contrasts: Array) -> Array:
        """(q,): the share of each variance that comes from a structure common to the clusters."""
        return np.full(len(contrasts), self.borrowed_share)

    def is_doubtful(self, contrasts: Array) -> Array:
        found = loads_on(contrasts, self.found.doubtful)
        for gram in _listed(self.found.dominant):
            found |= ((contrasts @ gram) * contrasts).sum(axis=1) > DOMINANT
        return found

    def components(self) -> dict[str, Any]:
        """The error structure in the units of y, with a leading axis of outcomes."""
        return {}

    def exists(self, contrasts: Array) -> Array:
        """(q, q): whether each variance and covariance has an estimate."""
        found = np.ones((len(contrasts), len(contrasts)), bool)
        if self.found.null_forms is None and self.found.unseen is None:
            return found
        for form in _listed(self.found.null_forms):
            found &= np.abs(contrasts @ form @ contrasts.T) <= FORM_ROUNDING
        alone = found.diagonal() & ~loads_on(contrasts, self.found.unseen)
        return found & alone & alone[:, None]

    def seen_space(self) -> Array:
        """(k, _): an orthonormal basis of the contrasts whose whole covariance exists."""
        blind = np.zeros((self.rank, self.rank))
        for form in _listed(self.found.null_forms):
            blind += form @ form
        if self.found.unseen is not None:
            blind += self.found.unseen.T @ self.found.unseen
        values, vectors = np.linalg.eigh(blind)
        return vectors[:, values <= 1e-13 * max(1, values.max(initial=0))]

    def cluster_traces(
        self, eigenrows: Eigenrows | None, count: int, adder: Callable[[slice], AddClusters]
    ) -> Array:
        """Run the trace kernel over all clusters, for batches of forms in parallel."""
        design = self.moments.design
        n_rows = 0 if eigenrows is None else len(eigenrows.leverage)
        cost = 100 + self.rank**2 * (1 + n_rows / design.n_clusters / 8)
        step = max(1, RUNNING_VALUES // (3 * self.rank**2))
        out = np.empty((count, 5))

        def run(span: Span) -> None:
            for first in range(*span, step):
                batch = slice(first, min(first + step, span[1]))
                size = batch.stop - first
                add = adder(batch)
                traces = Traces(eigenrows, design.sums, design.between, size)
                for start, stop in pieces((0, design.n_clusters), size * cost):
                    add(traces, start, stop)
                out[batch] = traces.totals

        each = design.n_clusters * cost
        list(map_slabs(run, count, each, self.n_threads, each))
        return out


def _listed(matrices: Array | None) -> Iterable[Array]:
    return () if matrices is None else matrices


def loads_on(contrasts: Array, directions: Array | None) -> Array:
    if directions is None or not len(directions):
        return np.zeros(len(contrasts), bool)
    return (np.abs(contrasts @ directions.T) > LOADING_ROUNDING).any(axis=1)
