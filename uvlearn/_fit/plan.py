"""Every choice of route, with its threshold. All routes give the same numbers, at different speeds.

A fit asks in this order, as it learns more: `plan_layout`, `sums_by_cluster`, `dummy_terms`,
`plan_reading` and `plan_route`. The last needs only what a stored model has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from .._covariance.table import METHODS, Method
from .._effects.crossing import cross
from .._effects.layout import Layout, read_layout
from .._inference.dof import FIXED_RULES
from .._inputs.block import Block
from .._inputs.data import Data
from .._linalg.packed import packed_size
from .._moments.cell_sums import Compression
from .._moments.second_read import Fourth, Need, Reading
from .._moments.sums import Moments
from .._regression.first_read import FirstRead
from .._routes import Engine, Route, WaveSolver
from .._time.merging import MAX_WAVES
from .choice import DEFAULTS, Choice
from .precision import sums_cancel

# Up to this many levels their Gram matrix is inverted, which gives their leverages.
MAX_LEVELS = 3_000
# Up to these, a Gram matrix for each cluster costs no more than the one for all.
MOST_GRAMS = 2_000
MOST_GRAM_VALUES = 2**21
MOST_GRAM_OUTCOMES = 4
FEWEST_GRAM_ROWS = 16
GRAM_ROWS_PER_COLUMN = 4
IN_GRAMS = Need.COMPRESSED | Need.JACKKNIFE
# A cluster is summed by cell where it has more rows than its periods, this many for each column,
# and the fewest that repay a Gram matrix of its own.
ROWS_PER_COLUMN = 2
FEWEST_SUMMED_ROWS = 16
# None is summed where the cells are more than this share of the rows, as with a row for each unit
# and year.
MOST_CELLS = 0.9
# The first engine in this list that a method has, and that can take the design, is the fastest.
ENGINES = (Engine.CLUSTER_SUMS, Engine.PANEL_SUMS, Engine.ONE_WAVE, Engine.OPERATORS)
# The wave system is solved directly up to the first of these many waves, and never beyond the last.
DIRECT_WAVES = 8, 40
# In between: that costs a product for each equation, and iteration about so many for each solution.
ITERATED_PRODUCTS = 4
# Where the engine's sums would cancel, M is formed for up to so many rows or cells, and waves.
MOST_EXPLICIT_ROWS = 2_000
MOST_EXPLICIT_WAVES = 50


@dataclass(frozen=True)
class Plan:
    """The routes that one fit took. A stored model no longer knows its `reading`."""

    choice: Choice
    reading: Reading | None
    route: Route

    def __str__(self) -> str:
        steps = {"method": f"{self.choice.cov_type}, dof {self.choice.dof}"}
        if self.reading is not None:
            steps |= self.reading.describe()
        steps |= self.route.describe()
        return "\n".join(f"{step:<15}{route}" for step, route in steps.items())


def plan_layout(data: Data, n_tested_levels: int = 0) -> Layout | None:
    """The layout says which terms are nested, and whether the sweep is direct or iterated."""
    return read_layout(data, MAX_LEVELS + n_tested_levels)


def sums_by_cluster(data: Data, choice: Choice) -> bool:
    """Whether the first read sums a Gram matrix for each cluster, to spare the second read."""
    block = data.source
    if not isinstance(block, Block) or not data.has_groups or data.sampling or choice.dof == "rv1":
        return False
    method = METHODS.get(choice.cov_type) or METHODS[DEFAULTS[data.has_time]]
    if not method.takes_grams or (data.has_time and Need.WAVES in method.needs):
        return False
    n_rows, n_features = block.X.shape
    n_outcomes = block.Y.shape[1]
    n_clusters = len(block.clusters.values)
    return (
        0 < n_clusters <= MOST_GRAMS
        and n_outcomes <= MOST_GRAM_OUTCOMES
        and n_clusters * (1 + n_features + n_outcomes) ** 2 <= MOST_GRAM_VALUES
        and n_rows >= n_clusters * max(FEWEST_GRAM_ROWS, GRAM_ROWS_PER_COLUMN * n_features)
    )


def dummy_terms(layout: Layout | None, choice: Choice) -> tuple[int, ...]:
    """The absorbed terms that this method needs as columns of Z."""
    method = METHODS[choice.cov_type]
    if layout is None or not method.clustered or layout.two_way:
        return ()
    inner = () if method.sweeps_all_nested else layout.inner
    return inner + (() if method.is_general else layout.crossed)


def plan_reading(
    data: Data, first: FirstRead, choices: Sequence[Choice], extra: Need, dummies: bool
) -> Reading:
    """One second read for all the choices. `extra` is what is kept beyond their needs."""
    needs = extra if first.design.has_coefficients else Need.NOTHING
    general = data.sampling or first.has_crossed
    for choice in choices if first.design.has_inference else ():
        needs |= _needs(choice, data, general)

    compression = _plan_compression(data, first, needs) if Need.COMPRESSED in needs else None
    from_grams = (
        first.by_cluster is not None
        and compression is not None
        and compression.is_bare
        and needs in IN_GRAMS
    )
    fourth = Fourth.NONE
    if Need.FOURTH in needs and first.design.identifies_tau:
        fourth = Fourth.THIRD_READ if general or data.has_counts else Fourth.SECOND_READ
    sweep = "none" if first.layout is None else first.layout.sweep_route
    return Reading(needs, compression, from_grams, fourth, sweep, dummies)


def _needs(choice: Choice, data: Data, general: bool) -> Need:
    method = METHODS[choice.cov_type]
    needs = method.needs
    if not method.clustered:
        return needs if choice.dof in FIXED_RULES else needs | Need.ROWS
    if choice.dof == "rv1":
        needs |= Need.FOURTH | Need.COMPRESSED if data.has_counts else Need.FOURTH
    if _engine(method, general) == Engine.OPERATORS:
        needs |= Need.COMPRESSED
    return needs ^ Need.WAVES if Need.WAVES in needs and not data.has_time else needs


def _plan_compression(data: Data, first: FirstRead, needs: Need) -> Compression:
    layout = first.layout
    waves = first.waves if Need.WAVES in needs else None
    n_periods = 0 if waves is None else min(len(waves), MAX_WAVES)
    exact = layout is None or layout.is_exact()
    # With two clusterings or without leverages only standard errors are left, and those are the
    # same for both kinds of weights.
    sampling = data.sampling and exact and not data.two_way
    nested: tuple[int, ...] = ()
    inner: tuple[int, ...] = ()
    crossed: tuple[int, ...] = ()
    if layout is not None and exact:
        if not data.two_way:
            crossed = layout.crossed
        elif Need.JACKKNIFE in needs:
            crossed = layout.swept + layout.rest
        # z and e are already swept. Only waves, unequal variances and dummies need J again.
        if n_periods or sampling or crossed:
            nested = layout.nested
            inner = layout.inner
    terms = nested + inner + crossed
    rank = first.design.rank
    most_kept = ROWS_PER_COLUMN * rank + n_periods + FEWEST_SUMMED_ROWS
    n_cells = 0 if layout is None else layout.fewest_cells(terms)
    is_thin = n_cells > MOST_CELLS * first.design.n_rows
    return Compression(
        rank=rank,
        large=(first.design.rows > most_kept) & (not sampling and not is_thin),
        sampling=sampling,
        has_counts=data.has_counts,
        waves=waves,
        nested=cross(layout, nested),
        inner=cross(layout, inner),
        crossed=cross(layout, crossed),
        loading_values={f: data.loading_values[f] for f in data.loading_values if f in terms},
    )


def plan_route(moments: Moments, cov_type: str) -> Route:
    method = METHODS[cov_type]
    if not moments.design.has_inference:
        return Route(None)
    if not method.clustered:
        return Route(Engine.SINGLE_ROWS)
    if moments.two_way is not None:
        return Route(Engine.TWO_WAY)
    compressed = moments.compressed
    n_waves = 1
    general = False
    if compressed is not None:
        n_waves = compressed.n_waves if Need.WAVES in method.needs else 1
        has_waves = Need.WAVES in method.needs and compressed.waves is not None
        general = has_waves or not compressed.z_is_all
    if method.pools and method.is_general and _is_explicit(moments, n_waves):
        return Route(Engine.OPERATORS, WaveSolver.EXPLICIT)
    engine = _engine(method, general)
    if engine != Engine.OPERATORS:
        return Route(engine)
    # One for each outcome and coefficient, and for the pairs of a joint test of half of those.
    n_terms = len(moments.fit.kept)
    n_solutions = 2 * len(moments.fit.unit) + n_terms + n_terms**2 // 8
    is_cheaper = packed_size(n_waves) <= ITERATED_PRODUCTS * n_solutions
    is_direct = n_waves <= DIRECT_WAVES[is_cheaper]
    return Route(engine, WaveSolver.DIRECT if is_direct else WaveSolver.ITERATED)


def _is_explicit(moments: Moments, n_waves: int) -> bool:
    compressed = moments.compressed
    if compressed is None or n_waves > MOST_EXPLICIT_WAVES:
        return False
    n_rows = len(compressed.values)
    if max(n_rows, moments.design.n_clusters * n_waves) > MOST_EXPLICIT_ROWS:
        return False
    # With sampling weights, the rows that were left out have unequal noise, which only sums keep.
    has_all_noise = compressed.row_variance is None or n_rows == moments.n_rows
    return has_all_noise and sums_cancel(compressed)


def _engine(method: Method, general: bool) -> Engine:
    """`general` says that there are waves, crossed effects or sampling weights."""
    if general and method.is_general:
        return Engine.OPERATORS
    return next(filter(method.builds.__contains__, ENGINES))
