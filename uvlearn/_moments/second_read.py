"""From the first read to `Moments`, with the parts that the estimators asked for."""

import enum
from dataclasses import replace
from functools import partial

import numpy as np

from .._inputs import Data
from .._kernels.simd import aligned_zeros, padded
from .._regression.first_read import FirstRead
from .._typing import Array, asked_for
from .compressed import compressed_from_grams, finish_compressed, plan_compression
from .fourth import add_fourth_moments
from .panel import PanelPlan, finish_panel
from .residuals import ReadTask, read_residuals, summarise_residuals
from .single_rows import read_single_rows
from .sums import Moments
from .two_way import sum_two_way


class Need(enum.Flag):
    """The optional parts of the second read."""

    NOTHING = 0
    FOURTH = enum.auto()
    COMPRESSED = enum.auto()
    WAVES = enum.auto()  # cells that tell the waves apart
    FITTED_ROWS = enum.auto()
    PANEL = enum.auto()
    PLUG_IN_PANEL = enum.auto()
    JACKKNIFE = enum.auto()  # of two clusterings
    HC0 = enum.auto()
    HC2 = enum.auto()
    HC3 = enum.auto()
    ROWS = enum.auto()


_SINGLE_ROWS = Need.HC0 | Need.HC2 | Need.HC3
_FROM_GRAMS = Need.COMPRESSED | Need.JACKKNIFE


def second_read(data: Data, first: FirstRead, needs: Need) -> Moments:
    design, plan = first.design, None
    if Need.COMPRESSED in needs:
        plan = plan_compression(data, first, Need.WAVES in needs, Need.JACKKNIFE in needs)
    if first.by_cluster is not None and plan and plan.is_bare and needs in _FROM_GRAMS:
        residuals, bare = compressed_from_grams(first, first.by_cluster, data.n_threads)
        return Moments(first.fit, design, residuals, first.effects, bare)

    fourth = Need.FOURTH in needs and design.identifies_tau
    plain = not (data.sampling or first.has_crossed)
    panel = None
    if Need.PANEL in needs:
        panel = PanelPlan(asked_for(first.waves), Need.PLUG_IN_PANEL in needs)
    scale = design.iota_scale if plan is None or plan.is_bare else first.projection.iota_scale
    task = ReadTask(
        first.projection, scale, design.labels, first.table, _padded(design.between),
        fourth and plain, plan, panel,
    )  # fmt: skip
    sums = data.source.reduce(partial(read_residuals, plan=task))
    residuals = summarise_residuals(sums, first.quartic, fourth and plain, design.absorbs)
    moments = Moments(first.fit, design, residuals, first.effects)

    if plan is not None:
        compressed = finish_compressed(first, plan, sums, data.n_threads)
        if data.two_way:
            two_way = sum_two_way(data, first, compressed, residuals, Need.JACKKNIFE in needs)
            moments = replace(moments, two_way=two_way)
        else:
            moments = replace(moments, compressed=compressed)
        if fourth and not plain:
            moments = replace(
                moments, residuals=add_fourth_moments(data, first, compressed, residuals)
            )
    if panel is not None:
        moments = replace(moments, panel=finish_panel(sums.panel, panel, data.n_threads))
    if needs & _SINGLE_ROWS:
        kinds = [str(need.name).lower() for need in needs & _SINGLE_ROWS]
        moments = replace(moments, rows=read_single_rows(data, first, kinds, Need.ROWS in needs))
    return moments


def _padded(values: Array) -> Array:
    out = aligned_zeros(padded(len(values)))
    np.copyto(out[: len(values)], values)
    return out
