"""The sums for an error structure Σ = Σ π_j D_j that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from .._inputs import Block, encode
from .._inputs.block import check_length
from .._linalg.packed import pack
from .._regression.projection import Projection
from .._typing import Array
from .sums import Structure


@dataclass(frozen=True)
class SameLabel:
    """D = BB', held as the sparse dummies B."""

    dummies: Any

    def __matmul__(self, values: Array) -> Array:
        return self.dummies @ (self.dummies.T @ values)

    def trace(self) -> int:
        return self.dummies.shape[0]


def read_structure(structure: Any, n_rows: int) -> dict[str, Any]:
    if isinstance(structure, list | tuple):
        structure = {f"D{place}": component for place, component in enumerate(structure)}
    if not isinstance(structure, Mapping) or not structure:
        raise ValueError(
            "structure must be a list or dict of one or more components, each a matrix or a "
            f"vector of labels; got {structure!r:.60}."
        )
    return {
        str(name): _component(component, f"structure component {name}", n_rows)
        for name, component in structure.items()
    }


def _component(values: Any, name: str, n_rows: int) -> Any:
    if isinstance(values, list) and values and isinstance(values[0], list | np.ndarray):
        values = np.asarray(values)
    shape = tuple(getattr(values, "shape", ()))
    if not sparse.issparse(values) and shape[1:] in ((), (1,)):
        labels = encode(values, name)
        check_length(name, len(labels.codes), n_rows)
        return SameLabel(sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), labels.codes))))
    if shape != (n_rows, n_rows):
        raise ValueError(f"X has {n_rows} rows but {name} has shape {shape}; it must be square.")
    convert = sparse.csr_array if sparse.issparse(values) else np.asarray
    matrix = convert(values, dtype=np.float64)
    largest = abs(matrix).max()
    if not np.isfinite(largest):
        raise ValueError(f"{name} contains NaN or infinity.")
    if abs(matrix - matrix.T).max() > 1e-10 * largest:
        raise ValueError(f"{name} is not symmetric, so it cannot be part of a covariance matrix.")
    return matrix


def _trace_of_product(first: Any, second: Any) -> float:
    if isinstance(first, SameLabel) and isinstance(second, SameLabel):
        compressed = (first.dummies.T @ second.dummies).data
        return float(compressed @ compressed)
    if isinstance(second, SameLabel):
        first, second = second, first
    if isinstance(first, SameLabel):
        return float(first.dummies.T.multiply(first.dummies.T @ second).sum())
    return float((first * second).sum())


def sum_structure(components: list[Any], block: Block, projection: Projection) -> Structure:
    """The system's entries are tr D_iD_j − 2 tr Z'D_iD_jZ + tr (Z'D_iZ)(Z'D_jZ)."""
    readers = projection.view.readers(block, block.clusters.codes)
    rows = projection.rows(readers, np.arange(len(block.X)))
    z, e = (np.ascontiguousarray(part) for part in np.split(rows, [projection.rank], axis=1))
    e = e[:, 1:]
    count = len(components)
    applied = np.empty((count, *z.shape))
    plain = np.empty((count, count))
    for j, component in enumerate(components):
        applied[j] = component @ z
    for i, j in combinations_with_replacement(range(count), 2):
        plain[i, j] = plain[j, i] = _trace_of_product(components[i], components[j])
    projected = z.T @ applied
    flat = applied.reshape(count, -1)
    coupling = pack(projected)
    return Structure(
        plain.diagonal(),
        plain - 2 * flat @ flat.T + coupling @ coupling.T,
        coupling,
        np.array([component.trace() for component in components]) - np.einsum("jkk->j", projected),
        np.array([np.einsum("nm,nm->m", e, component @ e) for component in components]),
    )
