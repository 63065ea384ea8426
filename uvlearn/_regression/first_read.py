"""From a source's rows to the coefficients and the design: enough to choose an estimator."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._effects.fitted import Effects
from .._effects.layout import Layout
from .._effects.sweep import Solution, solve_effects
from .._inputs import Data, locate
from .._kernels.basis import describe_outcomes, uncentre
from .._kernels.between import diagonalise_between, trace_powers
from .._kernels.simd import aligned_zeros, padded
from .._linalg.sparse_rows import Metric
from .._linalg.tables import dense, scale_rows
from .._linalg.tolerances import FORM_ROUNDING
from .._threads import SMALL_LEVELS, serial_blas
from .._time.merging import in_merging_order
from .._typing import Array
from .basis import DATA_ROUNDING, MAX_GROWTH, Basis, find_basis
from .fit import Design, Fit
from .gram import GramSums, View, read_first_gram, read_gram
from .projection import Projection

# What is left of a constant, relative to the shifts that it was computed from.
SHIFT_ROUNDING = 1e-11


class FirstRead(NamedTuple):
    fit: Fit
    design: Design
    effects: Effects | None
    layout: Layout | None
    projection: Projection
    table: Array  # see ResidualPass
    mass: Array  # (C,): ι'ι, also where effects are absorbed
    quartic: Array  # (C,): Σι⁴, likewise
    waves: Array | None
    wave_order: Array | None  # the user's own
    straddles: bool
    by_cluster: Array | None  # each cluster's Gram matrix, where that can replace a second read

    @property
    def has_crossed(self) -> bool:
        return self.layout is not None and bool(self.layout.crossed)


def first_read(
    data: Data, fit_intercept: bool, layout: Layout | None, by_cluster: bool = False
) -> FirstRead:
    """`by_cluster` says that each cluster's Gram matrix may be all that a second read is for."""
    solution = None
    if layout is not None:
        with serial_blas(layout.count_levels(layout.rest), 8 * max(layout.sizes), SMALL_LEVELS):
            solution = solve_effects(layout)
    sweep = None if solution is None else solution.sweep
    intercept = fit_intercept and not data.has_absorb
    first = data.source.reduce(
        partial(read_first_gram, centred=intercept, sweep=sweep, by_cluster=by_cluster)
    )
    _check_clusters(first.labels, data)

    def reread(refine: Array) -> GramSums:
        return data.source.reduce(partial(read_gram, view=View(first.shift, sweep, refine)))

    with serial_blas(len(first.gram), first.sums.size):
        norms = _norms(first, solution)
        candidates = np.arange(len(first.gram)) >= (not intercept)
        basis = find_basis(first, candidates, norms, reread)
        rows = np.rint(first.counts[:, 0]).astype(np.int64)
        mean_weight = first.gram[0, 0] / rows.sum()
        scale = math.ldexp(1, -math.frexp(math.sqrt(mean_weight) / 2**0.5)[1])
        mass = first.sums[:, 0] * scale**2
        design, rotation = _describe_design(data, first, rows, basis, layout, scale)

    matrix = basis.matrix.dot(rotation)
    (n_design, rank) = basis.matrix.shape
    to_rows = aligned_zeros(n_design, padded(len(norms)))
    to_rows[:, :rank] = matrix
    to_rows[:, n_design : len(norms)] = -basis.correction
    fit = _fit(first, basis, basis.transform.dot(matrix), solution, norms, design.n_rows)
    effects = None
    if layout is not None and solution is not None:
        with serial_blas(len(first.gram), 8 * max(layout.sizes)):
            effects = _effects(data, layout, solution, fit)
    view = View(first.shift, sweep, basis.refine)
    return FirstRead(
        fit=fit,
        design=design,
        effects=effects,
        layout=layout,
        projection=Projection(view, to_rows, 1 / fit.unit, rank, scale),
        table=basis.sums.sums,
        mass=mass,
        quartic=first.counts[:, 1] * scale**4,
        waves=None if first.waves is None else in_merging_order(first.waves, first.wave_order),
        wave_order=first.wave_order,
        straddles=first.straddles,
        by_cluster=first.by_cluster if _keeps_residual_digits(first, basis) else None,
    )


def _describe_design(
    data: Data, first: GramSums, rows: Array, basis: Basis, layout: Layout | None, scale: float
) -> tuple[Design, Array]:
    """Also the rotation of Z. The table of `basis.sums` becomes that of ResidualPass."""
    rank = basis.matrix.shape[1]
    one_way = data.has_groups and not data.two_way
    keeps_cluster_effects = layout is None or (one_way and not layout.nested and layout.is_exact())
    scale *= keeps_cluster_effects
    mass = first.sums[:, 0] * scale**2
    table = basis.sums.sums
    rotation, between = diagonalise_between(table, basis.matrix, scale)
    powers = np.array([float(rows.sum() - rank), *trace_powers(table, mass, between)])
    free_rows = rows
    if layout is not None:
        powers[0] -= layout.rank
        places = locate(first.labels, layout.sums.labels[-1]) if one_way else np.empty(0, np.int64)
        if layout.nested:
            free_rows = rows - layout.nested_ranks()[places]
        elif keeps_cluster_effects:
            powers[1:3] -= _crossed_powers(layout, places, table[:, :rank], mass, scale)
            powers[3:] = np.nan
    sums = table[:, :rank]
    return Design(first.labels, rows, free_rows, mass, sums, between, powers, scale), rotation


def _crossed_powers(layout: Layout, places: Array, z: Array, mass: Array, scale: float) -> Array:
    """What crossed effects take from tr G and tr G². They take SΓS' from G, with S their sums."""
    tables = [sparse.csr_array(layout.sums.table(len(layout.sizes), f)) for f in layout.crossed]
    sums = sparse.hstack(tables, format="csr")[places] * scale
    if sums.nnz > math.prod(sums.shape) / 8:
        sums = sums.toarray()
    metric = Metric(0, layout.leverage.inverse())
    shared = sums.T @ z
    plain, weighted = (metric @ dense(sums.T @ s) for s in (sums, scale_rows(sums, mass)))
    square = 2 * weighted.trace() - 2 * np.vdot(shared, metric @ shared) - np.vdot(plain, plain.T)
    return np.array([plain.trace(), square])


def _keeps_residual_digits(first: GramSums, basis: Basis) -> bool:
    """Whether e'e can be had from the Gram matrix, whose rounding grows as |y|²/|e|²."""
    if first.by_cluster is None or basis.refine is not None:
        return False
    return not np.count_nonzero(
        first.squares > MAX_GROWTH / basis.inflation * basis.residual_norm**2
    )


def _check_clusters(labels: Array, data: Data) -> None:
    if not len(labels):
        words = data.names.words
        raise ValueError(
            f"There is nothing to fit: {words.regressors} has 0 samples, or every {words.weight} "
            "is zero."
        )
    if data.has_groups and not data.two_way:
        check_two_clusters(labels)


def check_two_clusters(labels: Array) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"groups has only one cluster ({labels[0]}) with positive weight. Clustered standard "
            "errors need at least two; check that groups is the right column."
        )


def _norms(first: GramSums, solution: Solution | None) -> Array:
    """The lengths of the columns [ι, X, Y] before any centring, roughly.

    They set what counts as rounding, so they also carry what an inexact sweep leaves.
    """
    squares = np.concatenate([first.gram.diagonal(), first.squares])
    if solution is None:
        return np.sqrt(squares + first.gram[0, 0] * first.shift**2)
    swept = solution.between * (1 + solution.rounding / DATA_ROUNDING) ** 2
    return np.sqrt(squares + swept + first.gram[0, 0] * solution.mean**2)


def _fit(
    first: GramSums,
    basis: Basis,
    matrix: Array,
    solution: Solution | None,
    norms: Array,
    n_rows: int,
) -> Fit:
    """Undo the centring, and move the intercept from first place to last."""
    design = len(matrix)
    origin = first.shift
    kept = np.concatenate([basis.kept[1:], basis.kept[:1]])
    absorbed = np.zeros(design, bool)
    if solution is not None:
        origin = solution.mean
        absorbed[:-1] = first.gram.diagonal()[1:] <= (DATA_ROUNDING * norms[1:design]) ** 2
    coef, to_z = uncentre(basis.coef, matrix, origin, first.shift)
    unit, rounding, total_squares, mean = describe_outcomes(
        first.gram, first.squares, basis.residual_norm, basis.rounding, origin, n_rows, kept[-1]
    )
    redundancies = None
    if basis.matrix.shape[1] - kept[-1] < design - 1:
        redundancies = _redundancies(first, basis.kept, matrix, absorbed[:-1])
    return Fit(coef, to_z, kept, absorbed, unit, rounding, total_squares, mean, redundancies)


def _redundancies(first: GramSums, kept: Array, matrix: Array, absorbed: Array) -> Array:
    """Regress each dropped feature on the kept columns, and clear what is only rounding."""
    dropped = 1 + np.flatnonzero(~kept[1:])
    lengths = np.sqrt(first.gram.diagonal())
    shift = first.shift[: len(kept)]
    found = (matrix @ (matrix.T @ first.gram[:, dropped])).T
    found[absorbed[dropped - 1]] = 0
    found[np.abs(found) * lengths <= FORM_ROUNDING * lengths[dropped, None]] = 0
    found[np.arange(len(dropped)), dropped] = -1
    constant = found[:, 0] - found @ shift
    terms = np.abs(found[:, 0]) + np.abs(found) @ np.abs(shift)
    constant[np.abs(constant) <= SHIFT_ROUNDING * terms] = 0
    return np.column_stack([found[:, 1:], constant])


def _effects(data: Data, layout: Layout, solution: Solution, fit: Fit) -> Effects:
    design = fit.coef.shape[1]
    outcomes = len(fit.unit)
    values = [np.zeros((outcomes, size)) for size in layout.sizes]
    of_features = [np.zeros((design - 1, size)) for size in layout.sizes]
    for f, table in zip(solution.sweep.terms, solution.sweep.tables, strict=True):
        of_features[f] = table[:, 1:design].T
        effects = table[:, design : design + outcomes].T - fit.coef[:, :-1] @ table[:, 1:design].T
        mass = layout.sums.mass((f,))
        values[f] = (
            effects - (effects @ mass / mass.sum())[:, None] if f < layout.n_factors else effects
        )
    return Effects(
        labels=list(layout.sums.labels[: len(values)]),
        values=values,
        hidden=list(solution.hidden),
        rank=layout.rank,
        counted=layout.counted,
        exact=layout.is_exact(data.has_groups),
        total_squares=fit.total_squares + solution.between[design:] / fit.unit**2,
        slopes=list(data.slopes),
        of_features=of_features,
    )
