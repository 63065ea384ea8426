"""Symmetric matrices as vectors: the upper triangle, scaled so that dot products are traces."""

import math
from functools import lru_cache

import numpy as np

from .._kernels.symmetric import pack_stack, unpack_stack
from .._kernels.systems import symmetric_kron
from .._threads import Span, map_slabs, pieces
from .._typing import Array


def packed_size(k: int) -> int:
    return k * (k + 1) // 2


@lru_cache(maxsize=8)
def triangle(k: int) -> tuple[Array, Array, Array]:
    """Row, column and scale of each packed entry."""
    rows, columns = np.triu_indices(k)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))


def pack(matrices: Array) -> Array:
    """(..., k, k) to (..., K), keeping the symmetric part. Further columns are ignored."""
    *stack, k, width = matrices.shape
    return pack_stack(matrices.reshape(math.prod(stack), k, width)).reshape(*stack, packed_size(k))


def pack_outer(left: Array, right: Array) -> Array:
    """pack(left right') for each pair of rows."""
    rows, columns, scale = triangle(left.shape[1])
    return (left[:, rows] * right[:, columns] + left[:, columns] * right[:, rows]) * (scale / 2)


def _places(k: int) -> Array:
    rows, columns, _ = triangle(k)
    place = np.empty((k, k), np.int64)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return place


def unpack(vectors: Array, k: int) -> Array:
    """(..., K) to (..., k, k)."""
    *stack, size = vectors.shape
    return unpack_stack(vectors.reshape(math.prod(stack), size), k).reshape(*stack, k, k)


def kron_operator(outer: Array, k: int, n_threads: int | None) -> Array:
    """The packed matrix of Y ↦ Σ (AYB + BYA)/2, from outer = Σ triu(A) triu(B)', unscaled."""
    place = _places(k)
    out = np.empty_like(outer)
    cost = 3.0 * k**3

    def fill(span: Span) -> None:
        for start, stop in pieces(span, cost):
            symmetric_kron(start, stop, outer, place, out)

    list(map_slabs(fill, k, cost, n_threads))
    return out


def add_products(out: Array, left: Array, right: Array) -> None:
    """out += left'right, in strips: no second matrix of that size, and Ctrl-C works."""
    for start, stop in pieces((0, len(out)), right.size / 100):
        out[start:stop] += left[:, start:stop].T @ right


def multiply(few: Array, table: Array, n_threads: int | None) -> Array:
    """A few rows times a large table, whose columns the threads share."""
    cost = len(table) * (8 + len(few)) / 20
    count = table.shape[1]
    parts = map_slabs(
        lambda span: few @ table[:, slice(*span)], count, cost, n_threads, count * cost / 30
    )
    return np.hstack(list(parts))
