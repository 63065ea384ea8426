"""From the first read to `Moments`, with the parts that the estimators asked for."""

import enum
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._inputs import Data
from .._kernels.simd import aligned_zeros, padded
from .._regression.first_read import FirstRead
from .._typing import Array, asked_for
from .cell_sums import Compression
from .compressed import compressed_from_grams, finish_compressed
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
    DISTINCT = enum.auto()  # which columns are dummies
    FITTED_ROWS = enum.auto()
    PANEL = enum.auto()
    PLUG_IN_PANEL = enum.auto()
    JACKKNIFE = enum.auto()  # of two clusterings
    HC0 = enum.auto()
    HC2 = enum.auto()
    HC3 = enum.auto()
    ROWS = enum.auto()


_SINGLE_ROWS = Need.HC0 | Need.HC2 | Need.HC3


class Fourth(enum.StrEnum):
    """Where Appendix C's fourth moments are summed."""

    NONE = "none"
    SECOND_READ = "second read"
    THIRD_READ = "third read"


@dataclass(frozen=True)
class Reading:
    """How the rows are read. The default is the residual sums alone."""

    needs: Need = Need.NOTHING
    compression: Compression | None = None
    from_grams: bool = False  # whether the first read's Gram matrices replace the second read
    fourth: Fourth = Fourth.NONE
    sweep: str = "none"
    dummies: bool = False  # whether some absorbed terms became columns of Z

    def describe(self) -> dict[str, str]:
        rows = "none" if self.compression is None else self.compression.describe()
        return {
            "sweep": self.sweep + ", with dummies" * self.dummies,
            "compression": "from Gram matrices" if self.from_grams else rows,
            "fourth moments": self.fourth,
        }


def second_read(data: Data, first: FirstRead, reading: Reading) -> Moments:
    design = first.design
    needs = reading.needs
    compression = reading.compression
    if reading.from_grams:
        residuals, bare = compressed_from_grams(first, asked_for(first.by_cluster), data.n_threads)
        return Moments(first.fit, design, residuals, first.effects, bare)

    panel = None
    if Need.PANEL in needs:
        panel = PanelPlan(asked_for(first.waves), Need.PLUG_IN_PANEL in needs)
    needs_iota = compression is not None and not compression.is_bare
    task = ReadTask(
        projection=first.projection,
        iota_scale=first.projection.iota_scale if needs_iota else design.iota_scale,
        labels=design.labels,
        table=first.table,
        between=_padded(design.between),
        wants_fourth=reading.fourth == Fourth.SECOND_READ,
        cells=compression,
        panel=panel,
        wants_distinct=Need.DISTINCT in needs,
    )
    sums = data.source.reduce(partial(read_residuals, plan=task))
    residuals = summarise_residuals(sums, first.quartic, task.wants_fourth, design.absorbs)

    parts: dict[str, Any] = {}
    if compression is not None:
        compressed = finish_compressed(first, compression, sums, data.n_threads)
        if data.two_way:
            jackknife = Need.JACKKNIFE in needs
            parts["two_way"] = sum_two_way(data, first, compressed, residuals, jackknife)
        else:
            parts["compressed"] = compressed
        if reading.fourth == Fourth.THIRD_READ:
            residuals = add_fourth_moments(data, first, compressed, residuals)
    if sums.distinct is not None:
        parts["continuous"] = continuous = sums.distinct.continuous
        # Counted from the end, as dummies that were absorbed as levels come first.
        continuous[np.array(data.categorical, int) - len(data.names.features)] = False
    if panel is not None:
        parts["panel"] = finish_panel(sums.panel, panel, data.n_threads)
    if needs & _SINGLE_ROWS:
        kinds = [str(need.name).lower() for need in needs & _SINGLE_ROWS]
        parts["rows"] = read_single_rows(data, first, kinds, Need.ROWS in needs)
    return Moments(first.fit, design, residuals, first.effects, **parts)


def _padded(values: Array) -> Array:
    out = aligned_zeros(padded(len(values)))
    np.copyto(out[: len(values)], values)
    return out
