"""The map from a raw row to its z, ι and residuals."""

from dataclasses import dataclass

import numpy as np

from .._kernels.rows import project_rows
from .._threads import Span, map_slabs, pieces
from .._typing import Array
from .gram import Readers, View


@dataclass(frozen=True)
class Projection:
    view: View
    matrix: Array  # (d, padded d + m): gives z in its first k columns, minus the fit from d on
    scale: Array  # (m,)
    rank: int
    iota_scale: float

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
