"""Tables that are dense or sparse, whichever is smaller."""

import math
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


def reciprocal(values: Array) -> Array:
    """1/values, and 0 for 0: a generalised inverse of a diagonal."""
    return 1 / np.where(values > 0, values, np.inf)


def stack_tables(blocks: list[list[Table]]) -> Table:
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    if not any(sparse.issparse(table) for row in blocks for table in row):
        return np.block(blocks)
    return sparse.block_array([list(map(sparse.csr_array, row)) for row in blocks], format="csr")


def add_by(codes: Array, values: Array, count: int, weights: Array | None = None) -> Array:
    """The weighted sum of the rows of `values` that have each code."""
    entries = np.ones(len(codes)) if weights is None else weights
    members = sparse.csc_array((entries, codes, np.arange(len(codes) + 1)), (count, len(codes)))
    width = math.prod(values.shape[1:])
    return (members @ values.reshape(len(codes), width)).reshape(count, *values.shape[1:])


def sparse_columns(places: Array, entries: Array, n_columns: int) -> Table:
    """The matrix whose row i has entries[:, i] in the columns places[:, i]."""
    count, n_rows = places.shape
    parts = entries.T.ravel(), places.T.ravel(), np.arange(n_rows + 1) * count
    return sparse.csr_array(parts, (n_rows, n_columns))


def diagonal_blocks(table: Table, start: Array) -> Array:
    """The squares of a block-diagonal table, flat and one after the other."""
    entries = sparse.coo_array(table)
    sizes = np.diff(start)
    ends = np.cumsum(sizes**2)
    block = np.repeat(np.arange(len(sizes)), sizes)[entries.row]
    row = entries.row - start[block]
    column = entries.col - start[block]
    out = np.zeros(ends[-1])
    out[(ends - sizes**2)[block] + row * sizes[block] + column] = entries.data
    return out
