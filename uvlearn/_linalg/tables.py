"""Tables that are dense or sparse, whichever is smaller."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._typing import Array

Table: TypeAlias = Any


def count_entries(table: Table) -> int:
    return int(table.nnz if sparse.issparse(table) else np.count_nonzero(table))


def dense(table: Table) -> Array:
    return table.toarray() if sparse.issparse(table) else table


def scale_rows(table: Table, scale: Array) -> Table:
    return sparse.diags_array(scale) @ table if sparse.issparse(table) else scale[:, None] * table
