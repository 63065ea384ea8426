"""The two reads of a source, from its rows to `Moments`."""

import enum
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._inputs import Data, locate
from .._kernels.simd import aligned_zeros, padded
from .._threads import serial_blas
from .._typing import Array
from .basis import Basis, find_basis
from .between import diagonalise_between, trace_powers
from .effects import Effects, read_effects
from .factors import assign_slots, factorise
from .gram import GramSums, View, read_first_gram, read_gram
from .panel import PanelPlan, finish_panel
from .projection import Projection
from .residuals import Plan, read_residuals, summarise_residuals
from .sums import Design, Fit, Moments


class Need(enum.Flag):
    """The optional parts of the second read."""

    NOTHING = 0
    FOURTH = enum.auto()
    FACTORS = enum.auto()
    PANEL = enum.auto()
    PLAIN_PANEL = enum.auto()


@dataclass(frozen=True)
class FirstRead:
    """The coefficients and the design: enough to choose an estimator."""

    fit: Fit
    design: Design
    projection: Projection
    table: Array
    quartic: Array
    waves: Array | None
    straddles: bool


def first_read(data: Data, fit_intercept: bool) -> FirstRead:
    source = data.source
    effects = source.reduce(read_effects) if data.has_absorb else None
    intercept = fit_intercept and effects is None
    first = source.reduce(partial(read_first_gram, centred=intercept, effects=effects))
    _check_clusters(first.labels, data.has_groups)
    with serial_blas(len(first.gram)):
        return _solve(data, first, effects, intercept)


def _solve(data: Data, first: GramSums, effects: Effects | None, intercept: bool) -> FirstRead:
    norms = _norms(first, effects)
    candidates = np.array([intercept] + [True] * len(data.names.features))
    basis = find_basis(
        first,
        candidates,
        norms,
        lambda refine: data.source.reduce(
            partial(read_gram, view=View(first.shift, effects, refine))
        ),
    )

    rows = first.counts[:, 0].astype(np.int64)
    n_rows, rank, n_design = int(rows.sum()), basis.matrix.shape[1], len(candidates)
    iota_scale = 0.0 if effects else float(1 / _power_of_two(np.sqrt(first.gram[0, 0] / n_rows)))
    mass, table = first.sums[:, 0] * iota_scale**2, basis.sums.sums
    rotation, between = diagonalise_between(table, basis.matrix * iota_scale)
    free_rows = rows
    if effects:
        free_rows = rows - np.bincount(locate(effects.owners, first.labels), minlength=len(rows))
    powers = np.array([free_rows.sum() - rank, *trace_powers(table, mass, between)])
    design = Design(
        first.labels, rows, free_rows, mass, table[:, :rank], between, powers, iota_scale
    )

    matrix = basis.matrix @ rotation
    unit = _power_of_two(np.maximum(basis.residual_norm, basis.noise) / np.sqrt(n_rows))
    layout = aligned_zeros(n_design, padded(len(norms)))
    layout[:, :rank], layout[:, n_design : len(norms)] = matrix, -basis.correction
    return FirstRead(
        _fit(first, basis, basis.transform @ matrix, effects, intercept, unit),
        design,
        Projection(View(first.shift, effects, basis.refine), layout, 1 / unit, rank, iota_scale),
        table,
        first.counts[:, 1] * iota_scale**4,
        first.waves,
        first.straddles,
    )


def second_read(data: Data, first: FirstRead, needs: Need) -> Moments:
    design, panel_plan = first.design, None
    if Need.PANEL in needs:
        assert first.waves is not None
        panel_plan = PanelPlan(first.waves, Need.PLAIN_PANEL in needs)
    between = aligned_zeros(padded(design.rank))
    between[: design.rank] = design.between
    slots = assign_slots(design) if Need.FACTORS in needs else None
    fourth = Need.FOURTH in needs
    plan = Plan(first.projection, design.labels, first.table, between, fourth, slots, panel_plan)
    sums = data.source.reduce(partial(read_residuals, plan=plan))
    return Moments(
        first.fit,
        design,
        summarise_residuals(sums, first.quartic, fourth),
        None if slots is None else factorise(design, sums, slots, data.n_threads),
        None if panel_plan is None else finish_panel(sums.panel, panel_plan, data.n_threads),
    )


def _check_clusters(labels: Array, has_groups: bool) -> None:
    if not len(labels):
        raise ValueError(
            "There is nothing to fit: X has 0 samples, or every sample_weight is zero."
        )
    if has_groups and len(labels) == 1:
        raise ValueError(
            f"groups has only one cluster ({labels[0]}) with positive weight. Clustered standard "
            "errors need at least two; check that groups is the right column."
        )


def _power_of_two(values: Array) -> Array:
    return np.ldexp(1.0, np.frexp(values / 2**0.5)[1])


def _norms(first: GramSums, effects: Effects | None) -> Array:
    """The lengths of the columns [ι, X, Y] before any centring, roughly."""
    squares = np.concatenate([first.gram.diagonal(), first.squares])
    squares += first.gram[0, 0] * first.shift**2
    if effects:
        squares[1:] += effects.means[:, 0] @ effects.means[:, 1:] ** 2
    return np.sqrt(squares)


def _fit(
    first: GramSums,
    basis: Basis,
    matrix: Array,
    effects: Effects | None,
    intercept: bool,
    unit: Array,
) -> Fit:
    """Undo the centring, and move the intercept from first place to last."""
    design, origin, total = len(matrix), first.shift, first.squares
    if effects:
        origin = np.append(0, effects.means[:, 0] @ effects.means[:, 1:] / first.gram[0, 0])
    if intercept:
        total = total - first.gram[0, design:] ** 2 / first.gram[0, 0]
    coef = basis.coef.copy()
    coef[0] += origin[design:] - origin[:design] @ coef
    matrix[0] -= first.shift[:design] @ matrix
    absorbed = (first.gram.diagonal() == 0) & (effects is not None)
    order = np.arange(1, design + 1) % design
    return Fit(
        coef[order].T,
        matrix[order],
        basis.kept[order],
        absorbed[order],
        unit,
        (basis.noise / unit) ** 2,
        total / unit**2,
    )
