"""The map from a raw row to its z, ι and residuals."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._inputs import Block
from .._kernels.reader import project_rows
from .._threads import Span, map_slabs, pieces
from .._typing import Array
from .gram import Readers, View


@dataclass(frozen=True)
class Projection:
    view: View
    matrix: Array  # (d, padded d + m): gives z in its first k columns, minus the fit from d on
    scale: Array  # (m,)
    rank: int
    iota_scale: float  # ι is √w times this, also where effects are absorbed

    def chunks(self, block: Block, index: Array | None, step: int) -> Iterator[tuple[Array, Array]]:
        """Some rows at a time, with their [z, ι, e]. None stands for all that are not deleted."""
        readers = self.view.readers(block, block.clusters.codes)
        for start in range(0, len(block.X if index is None else index), step):
            if index is None:
                part = start + np.flatnonzero(block.clusters.codes[start : start + step] >= 0)
            else:
                part = index[start : start + step]
            yield part, self.rows(readers, part)

    def rows(self, readers: Readers, index: Array) -> Array:
        """[z, ι, e] for the given rows."""
        out = np.empty((len(index), self.rank + 1 + len(self.scale)))

        def project(span: Span) -> None:
            reader = readers.new()
            for start, stop in pieces(span, cost):
                project_rows(
                    reader,
                    self.matrix,
                    self.scale,
                    self.rank,
                    self.iota_scale,
                    index[start:stop],
                    out[start:stop],
                )

        cost = 4 * readers.row_cost
        if len(index):
            list(map_slabs(project, len(index), cost, readers.block.n_threads))
        return out
