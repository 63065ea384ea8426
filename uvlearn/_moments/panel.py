"""Appendix B's sums over the units of a panel, balanced or not.

Each unit's Z_i and e_i are padded with zeros to T waves. J_i marks its observed waves, or with
absorbed effects is the projector that removes them, and P_i = Z_i Z_i'.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.labels import rows_by_code
from .._kernels.systems import unit_projectors
from .._linalg.packed import add_products, kron_operator, pack, packed_size, triangle, unpack
from .._linalg.tables import reciprocal
from .._regression.gram import Readers
from .._regression.projection import Projection
from .._time.merging import MAX_WAVES
from .._typing import Array, asked_for
from .sums import Panel

MAX_COUPLING = 300_000_000
BATCH_VALUES = 2**23


class RepeatedCellError(ValueError):
    """A unit has several rows in one wave."""


@dataclass(frozen=True)
class PanelPlan:
    waves: Array
    wants_plug_in: bool


def check_panel(n_waves: int, rank: int, straddles: bool) -> None:
    if n_waves > MAX_WAVES or packed_size(n_waves) * packed_size(rank) > MAX_COUPLING:
        raise ValueError(
            f"time has {n_waves:,} waves and the rank is {rank}, which is too large for the panel "
            f"estimators: they take at most {MAX_WAVES} waves, and waves x columns up to about "
            f'{2 * int(MAX_COUPLING**0.5):,}. Use the default cov_type or "cr2", or coarser waves.'
        )
    if straddles:
        raise ValueError(
            "The panel estimators need each unit of groups within one partition, but some span "
            'several. Arrange that with frame.shuffle(on="unit"), or use the default.'
        )


def read_panel(readers: Readers, projection: Projection, plan: PanelPlan) -> tuple[Array, ...]:
    """One block's sums, in the order that `finish_panel` takes them."""
    block = readers.block
    rank = projection.rank
    outcomes = len(projection.scale)
    n_waves = len(plan.waves)
    n_units = len(block.clusters.values)
    size = packed_size(n_waves)
    first, second, scale = triangle(n_waves)
    pairs = np.zeros(size)
    expected = np.zeros(size)
    local = np.zeros((size, size))
    plug_in = np.zeros((size, size) if plan.wants_plug_in else (0, 0))
    coupling = np.zeros((size, packed_size(rank)))
    products = np.zeros((size, outcomes))

    order, start = rows_by_code(block.clusters.codes, n_units)
    waves = asked_for(block.waves).codes_in(plan.waves)
    step = max(1, BATCH_VALUES // (n_waves * (rank + outcomes + n_waves)))
    for offset in range(0, n_units, step):
        count = min(step, n_units - offset)
        index = order[start[offset] : start[offset + count]]
        cell = (block.clusters.codes[index] - offset) * n_waves + waves[index]
        copies = None if block.counts is None else block.counts[index]
        _check_single(cell, copies, block.clusters.values[offset:], plan.waves)

        def spread(values: Array, cell: Array = cell, count: int = count) -> Array:
            padded = np.zeros((count * n_waves, *values.shape[1:]), values.dtype)
            padded[cell] = values
            return padded.reshape(count, n_waves, *values.shape[1:])

        rows = projection.rows(readers, index)
        z = spread(rows[:, :rank])
        e = spread(rows[:, rank + 1 :]).transpose(2, 1, 0)
        iota = spread(np.ones(len(index)) if block.weights is None else block.weights[index] ** 0.5)
        level = spread(cell if readers.levels is None else readers.levels[index])
        projectors = unit_projectors(iota, level, readers.levels is not None)
        for _, _, loadings in readers.others:  # the slopes of the nested factor
            projectors -= _slope_projectors(iota * spread(asked_for(loadings)[index]), level)
        if readers.levels is not None:
            # A level's mean has the rounding of a column's offset, which would pass for an effect.
            whole = unpack(projectors * scale, n_waves)
            z = whole @ z
            e = (whole @ e.transpose(2, 1, 0)).transpose(2, 1, 0)
        leverages = (z @ z.transpose(0, 2, 1))[:, first, second]
        observed = np.sign(iota)

        pairs += (observed.T @ observed)[first, second]
        expected += scale * (projectors.sum(axis=0) - leverages.sum(axis=0))
        products += pack(e @ e.transpose(0, 2, 1)).T
        _add_coupling(coupling, z)
        # Units with the same J, such as all the complete ones, enter as one.
        common = projectors[observed.sum(axis=1).argmax()]
        alike = (projectors == common).all(axis=1)
        left = np.vstack([common, projectors[~alike]])
        right = np.vstack([alike.sum() * common, projectors[~alike]])
        if plan.wants_plug_in:
            add_products(plug_in, left, right)
        right -= 2 * np.vstack([leverages[alike].sum(axis=0), leverages[~alike]])
        add_products(local, left, right)
    return pairs, local, plug_in, coupling, expected, products


def _slope_projectors(entries: Array, level: Array) -> Array:
    """Each unit's projector on one slope's columns, as an upper triangle."""
    first, second, _ = triangle(entries.shape[1])
    same = level[:, :, None] == level[:, None]
    unit = entries * np.sqrt(reciprocal((same * entries[:, None] ** 2).sum(axis=2)))
    return unit[:, first] * unit[:, second] * same[:, first, second]


def _add_coupling(coupling: Array, z: Array) -> None:
    """Row (s, t) is Σ_i z_is z_it', packed on both sides."""
    count, n_waves, rank = z.shape
    first, _, scale = triangle(n_waves)
    flat = z.reshape(count, n_waves * rank)
    for wave in range(n_waves):
        cross = (flat[:, wave * rank :].T @ z[:, wave]).reshape(n_waves - wave, rank, rank)
        rows = slice(*np.searchsorted(first, [wave, wave + 1]))
        coupling[rows] += scale[rows, None] * pack(cross)


def _check_single(cell: Array, copies: Array | None, units: Array, waves: Array) -> None:
    counts = np.bincount(cell, copies).round().astype(np.int64)
    if counts.max() > 1:
        unit, wave = divmod(int(counts.argmax()), len(waves))
        raise RepeatedCellError(
            f"Unit {units[unit]} of groups appears {counts.max()} times in wave {waves[wave]} of "
            "time, but a panel has at most one row per unit and wave. Average the repeated rows, "
            "or use the default cov_type, which allows them."
        )


def finish_panel(sums: tuple[Array, ...], plan: PanelPlan, n_threads: int | None) -> Panel:
    """The system is Σ(J ⊗ J − J ⊗ P − P ⊗ J) + FF', with F the coupling."""
    pairs, local, plug_in, coupling, expected, products = sums
    system = kron_operator(local, len(plan.waves), n_threads)
    add_products(system, coupling.T, coupling.T)
    plug_in_system = (
        kron_operator(plug_in, len(plan.waves), n_threads) if plan.wants_plug_in else None
    )
    return Panel(plan.waves, pairs, system, plug_in_system, coupling, expected, products)
