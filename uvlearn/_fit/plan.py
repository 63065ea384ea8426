"""Every choice of route, with its threshold. All routes give the same numbers, at different speeds.

A fit asks in this order, as it learns more: `plan_layout`, `sums_by_cluster`, `dummy_terms`,
`plan_reading` and `plan_route`. The last needs only what a stored model has.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .._covariance.table import METHODS, Method
from .._effects.crossing import cross
from .._effects.layout import Layout, read_layout
from .._engines.alike import find_kinds
from .._engines.balanced import balanced_order
from .._inference.dof import FIXED_RULES
from .._inputs.block import Block
from .._inputs.data import Data
from .._inputs.waves import MAX_WAVES
from .._linalg.packed import packed_size
from .._moments.cell_sums import Compression
from .._moments.second_read import Fourth, Need, Reading
from .._moments.sums import Moments
from .._regression.first_read import FirstRead
from .._routes import Engine, Route, WaveSolver
from .._typing import asked_for
from .choice import BLENDS, Choice

# Up to this many levels their Gram matrix is inverted, which gives their leverages.
MAX_LEVELS = 3_000
# Up to these, a Gram matrix for each cluster costs no more than the one for all.
MOST_GRAMS = 2_000
MOST_GRAM_VALUES = 2**21
MOST_GRAM_OUTCOMES = 4
FEWEST_GRAM_ROWS = 16
GRAM_ROWS_PER_COLUMN = 4
IN_GRAMS = Need.COMPRESSED | Need.JACKKNIFE
# A cluster is summed by cell where it has more rows than its periods and this many for each column.
ROWS_PER_COLUMN = 2
# The first engine in this list that a method has, and that can take the design, is the fastest.
ENGINES = (Engine.CLUSTER_SUMS, Engine.PANEL_SUMS, Engine.ONE_WAVE, Engine.OPERATORS)
# A balanced panel has closed forms. With fewer periods than this, the kernels are as quick.
FEWEST_BALANCED_PERIODS = 6
# Clusters are merged by kind where there are this many of each, and at least this many columns.
FEWEST_OF_A_KIND = 12
FEWEST_MERGED_COLUMNS = 8
# The most rows of a dense matrix: over the waves and the columns, the clusters and the waves, and
# the pairs of waves.
MOST_COUPLINGS = 4_200
MOST_PAIRED = 4_000
MOST_EQUATIONS = 5_000
# Costs are in multiplications. Those of a pivoted QR are this much slower than those of a matrix
# product, and one call of a kernel takes as long as CALL of them.
QR_SLOWNESS = 4
CALL = 3e6
# Iteration can fail in a sparse panel, so for a small system it must be CAUTION times cheaper.
FEW_WAVES = 31
CAUTION = 10
# About how many products with the wave system one iterated solution takes.
PRODUCTS_PER_SOLUTION = 12
# And how many sums over pairs of clusters the traces take.
PAIRED_SUMS = 3
WAVE_SOLVERS = tuple(WaveSolver)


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


def plan_layout(data: Data) -> Layout | None:
    """The layout says which terms are nested, and whether the sweep is direct or iterated."""
    return read_layout(data, MAX_LEVELS)


def sums_by_cluster(data: Data, choice: Choice) -> bool:
    """Whether the first read sums a Gram matrix for each cluster, to spare the second read."""
    block = data.source
    if not isinstance(block, Block) or not data.has_groups or data.sampling or choice.dof == "rv1":
        return False
    without_waves = choice.cov_type in ("auto", "blend") and not data.has_time
    if not (without_waves or choice.cov_type in ("cr2", "cr3")):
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
    needs = extra if first.design.rank else Need.NOTHING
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
        fourth = Fourth.THIRD_READ if general else Fourth.SECOND_READ
    sweep = "none" if first.layout is None else first.layout.sweep_route
    return Reading(needs, compression, from_grams, fourth, sweep, dummies)


def _needs(choice: Choice, data: Data, general: bool) -> Need:
    method = METHODS[choice.cov_type]
    needs = method.needs
    if not method.clustered:
        return needs if choice.dof in FIXED_RULES else needs | Need.ROWS
    if choice.dof == "rv1":
        needs |= Need.FOURTH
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
    return Compression(
        rank=rank,
        large=(first.design.rows > ROWS_PER_COLUMN * rank + n_periods) & (not sampling),
        sampling=sampling,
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
    engine = _engine(method, general)
    if engine != Engine.OPERATORS:
        return Route(engine)
    return _plan_operators(moments, cov_type, n_waves)


def _engine(method: Method, general: bool) -> Engine:
    """`general` says that there are waves, crossed effects or sampling weights."""
    if general and method.is_general:
        return Engine.OPERATORS
    return next(filter(method.builds.__contains__, ENGINES))


def _plan_operators(moments: Moments, cov_type: str, n_waves: int) -> Route:
    compressed = asked_for(moments.compressed)
    design = moments.design
    shape = _Shape(
        design.n_clusters, len(compressed.values), design.rank, compressed.n_columns, n_waves
    )
    n_outcomes = len(moments.fit.unit)
    if cov_type not in ("cr2", "cr3", *BLENDS):
        return Route(Engine.OPERATORS, _plan_wave_solver(shape, n_outcomes, may_pair=False))

    only_dummies = cov_type == "scaled_blend" and not asked_for(moments.continuous).any()
    if only_dummies and design.rank >= FEWEST_MERGED_COLUMNS:
        kinds = find_kinds(compressed, design)
        n_kinds = design.n_clusters if kinds is None else int(kinds.max()) + 1
        if kinds is not None and design.n_clusters >= FEWEST_OF_A_KIND * n_kinds:
            # The kinds differ in their counts, which only the products with the system allow for.
            by_columns = packed_size(n_waves) <= PRODUCTS_PER_SOLUTION * (n_outcomes + design.rank)
            solver = WaveSolver.BY_COLUMNS if by_columns else WaveSolver.ITERATED
            return Route(Engine.OPERATORS, solver, kinds=kinds)

    if design.rows[0] >= max(FEWEST_BALANCED_PERIODS, design.rank):
        order = balanced_order(compressed, design)
        if order is not None:
            shape = replace(shape, n_rows=design.n_clusters * n_waves, n_columns=design.rank)
            solver = _plan_wave_solver(shape, n_outcomes, may_pair=False)
            return Route(Engine.OPERATORS, solver, balanced=order)

    may_pair = n_waves > 1 and design.n_clusters * n_waves <= MOST_PAIRED
    may_pair &= packed_size(n_waves) <= MOST_EQUATIONS // 2
    many_forms = math.inf
    if may_pair and compressed.row_variance is None:
        many_forms = PAIRED_SUMS * shape.pairs_cost / shape.form_cost
    return Route(Engine.OPERATORS, _plan_wave_solver(shape, n_outcomes, may_pair), many_forms)


@dataclass(frozen=True)
class _Shape:
    n_clusters: int
    n_rows: int
    rank: int
    n_columns: int
    n_waves: int

    @property
    def product_cost(self) -> float:
        """Of one product with the wave system."""
        touched = min(self.n_columns, self.rank + self.n_rows / self.n_clusters)
        by_cluster = self.n_waves * (touched**2 + self.n_waves**2)
        by_row = (self.rank + 16) * (touched + 2 * self.n_waves)
        by_columns = self.n_columns**2 * (100 + self.n_columns - self.rank)
        return CALL + self.n_clusters * by_cluster + self.n_rows * by_row + by_columns

    @property
    def form_cost(self) -> float:
        """Of the traces of one form by the kernels."""
        return 10 * self.product_cost

    @property
    def pairs_cost(self) -> float:
        """Of one sum over all pairs of clusters."""
        paired = self.n_clusters * self.n_waves
        return CALL + paired**2 * (self.n_waves**2 / 2 + self.n_columns + paired / 4 + 100)


def _plan_wave_solver(shape: _Shape, n_outcomes: int, may_pair: bool) -> WaveSolver:
    """The cheapest, for the outcomes and a test of each column."""
    n_equations = packed_size(shape.n_waves)
    n_couplings = shape.n_waves * shape.n_columns
    n_solutions = 3 + n_outcomes + shape.rank
    costs = {WaveSolver.ITERATED: PRODUCTS_PER_SOLUTION * n_solutions * shape.product_cost}
    if n_equations <= MOST_EQUATIONS:
        factoring = QR_SLOWNESS * n_equations**3
        costs[WaveSolver.BY_COLUMNS] = factoring + n_equations * shape.product_cost
        if may_pair:
            costs[WaveSolver.BY_PAIRS] = factoring + shape.pairs_cost
        if shape.n_waves > 1 and n_couplings <= MOST_COUPLINGS:
            by_cluster = n_couplings**2 / 2 + n_equations**2
            by_equation = 2 * shape.n_columns**3 + n_equations * shape.n_columns**2 / 2
            assembly = shape.n_clusters * by_cluster + n_equations * by_equation
            costs[WaveSolver.BY_COUPLINGS] = factoring + assembly + 50 * n_couplings**2
        if shape.n_waves <= FEW_WAVES and n_couplings <= MOST_COUPLINGS:
            costs[WaveSolver.ITERATED] *= CAUTION
    return min(costs, key=lambda solver: (solver not in WAVE_SOLVERS, costs[solver]))
