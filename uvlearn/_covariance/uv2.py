"""UV2: Σ_c = σ_c²I + τ_c²ιι' (the paper's section 3.2).

Each cluster has two orthonormal components D: within, (I − ιι'/n_c)/√(r_c − 1), and between,
ιι'/n_c. Let F have a row vec Z'DZ for each, s = (e'De), and d = 1 − 2 tr Z'D²Z. Then the paper's
Φ is diag(d) + FF', and its equation is

    vec V̂ = F'Φ⁻¹s = (I + F'F/d)⁻¹ F's/d.

The second form is section 2's, and has no matrix over pairs of clusters. A component whose d is
too small to divide by stays an unknown, in the *border* of that system. The plug-in version
neglects the regressors, so that Φ = I.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._engines.forms import Ratio
from .._kernels.cells import cluster_squares
from .._kernels.systems import effect_rows
from .._kernels.traces import Traces
from .._linalg.packed import add_products, pack_outer, packed_size, unpack
from .._linalg.solvers import MARGIN, BorderedSystem
from .._linalg.tolerances import LOADING_ROUNDING
from .._moments.sums import CompressedRows, Residuals
from .._regression.fit import Design
from .._typing import Array
from .base import SINGLE_ROW, AddClusters, Covariance, Found

MAX_UNKNOWNS = packed_size(201)
MAX_VALUES = 200_000_000


def check_size(rank: int, n_clusters: int) -> None:
    size = packed_size(rank)
    components = 2 * n_clusters
    if size > MAX_UNKNOWNS and size * components > MAX_VALUES:
        raise ValueError(
            f'cov_type="uv2" is too large for rank {rank} with {n_clusters:,} '
            f"clusters: beyond 200 columns, clusters x columns² may be at most {MAX_VALUES:,}. "
            'Use the default cov_type or "cr2", or turn dummies into fixed effects.'
        )


class UV2(Covariance):
    packs = True
    plug_in = False
    why_not = (
        "it rests on only one or two clusters, whose own variances cannot be estimated. {remedy}"
    )

    def estimate(self) -> Found:
        parts = self._parts = Components(self.moments.design, self.given.compressed, self.plug_in)
        # s = (e'De)
        self._observed = observed = parts.observe(self.moments.residuals)
        # I + F'F/d and F's/d
        operator, scores, border_rows = parts.sum_terms(observed)
        # vec V̂ = (I + F'F/d)⁻¹ F's/d, with the border
        self._system = BorderedSystem(operator, border_rows, parts.border_diagonal, self.rank)
        self._packed, self._border = self._system.estimate(scores, observed[parts.in_border])
        return Found(unpack(self._packed.T, self.rank), self._system.null_forms)

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        """A contrast's form is Σ rD, where r = Φ⁻¹F·vec(left right')."""
        solution, border = self._system.weights(pack_outer(left, right).T)
        parts = self._parts
        compressed = self.given.compressed
        mass = np.ascontiguousarray(self.moments.design.effect_mass)

        def adder(batch: slice) -> AddClusters:
            def add(traces: Traces, start: int, stop: int) -> None:
                weights = parts.unknowns(solution[:, batch], border[:, batch], start, stop)
                weights[:, 0] *= parts.within_scale[start:stop, None]
                traces.add_effects(
                    start, stop, compressed.offsets, compressed.z, mass, parts.within_rows, weights
                )

            return add

        return self.cluster_traces(None, len(left), adder)

    def _parameters(self) -> Array:
        """(C, 2, m): Φ⁻¹s, the weight of each component in Σ, or NaN where it is not identified."""
        parts = self._parts
        count = len(parts.present)
        system = self._system
        values = parts.unknowns(-self._packed, self._border, 0, count)
        values += self._observed * parts.inverse[:, :, None]
        null = parts.unknowns(-system.null_reach, system.null, 0, count)
        values[(np.abs(null) > LOADING_ROUNDING).any(axis=2)] = np.nan
        return values

    def components(self) -> dict[str, Any]:
        design = self.moments.design
        parts = self._parts
        values = self._parameters() * self.moments.fit.unit**2
        values[~parts.present] = np.nan
        sigma2 = values[:, 0].T * parts.within_scale
        tau2 = (values[:, 1].T - sigma2) * (parts.between_scale * design.iota_scale) ** 2
        return {"clusters": design.labels.copy(), "sigma2": sigma2, "tau2": tau2}


class PlugIn2(UV2):
    plug_in = True
    why_not = SINGLE_ROW

    def estimate(self) -> Found:
        return super().estimate()._replace(unseen=self.given.compressed.fitted_rows)

    def _parameters(self) -> Array:
        return self._observed


class Terms(NamedTuple):
    operator: Array | None  # (K, K): I + F'F/d, or None where that is I
    scores: Array  # (K, m): F's/d
    border_rows: Array  # (_, K): the rows of F that those sums leave out


class Components:
    """The clusters' components, as (C, 2) arrays. F is made a few clusters at a time."""

    def __init__(self, design: Design, compressed: CompressedRows, plug_in: bool) -> None:
        self._compressed = compressed
        self._size = packed_size(design.rank)
        self._plug_in = plug_in
        self.within_rows = design.free_rows - (0.0 if design.absorbs else 1.0)
        self.present = np.column_stack([self.within_rows > 0, design.effect_mass > 0])
        self.within_scale = self.present[:, 0] / np.sqrt(np.maximum(self.within_rows, 1))
        self.between_scale = 1 / np.sqrt(np.where(self.present[:, 1], design.effect_mass, np.inf))
        self._means = design.sums * self.between_scale[:, None]

        diagonal = np.ones(self.present.shape) if plug_in else self._diagonal()
        # With fewer components than entries of V, the border alone is the smaller system.
        are_few = not plug_in and self.present.sum() <= self._size
        self.in_border = self.present & (are_few | (diagonal <= MARGIN))
        self.border_diagonal = diagonal[self.in_border]
        self._border_places = np.cumsum(self.in_border).reshape(-1, 2) - 1
        # 1/d, and zero in the border
        self.inverse = 1 / np.where(self.present & ~self.in_border, diagonal, np.inf)

    def _diagonal(self) -> Array:
        """d = 1 − 2 tr Z'D²Z."""
        between = np.einsum("ck,ck->c", self._means, self._means)
        whole = cluster_squares(self._compressed.offsets, self._compressed.z)
        within = (whole - between) * self.within_scale**2
        return 1 - 2 * np.column_stack([within, between])

    def observe(self, residuals: Residuals) -> Array:
        """(C, 2, m): e'De."""
        between = (residuals.sums * self.between_scale[:, None]) ** 2
        within = (residuals.squares - between) * self.within_scale[:, None]
        return np.stack([within, between], axis=1)

    def sum_terms(self, observed: Array) -> Terms:
        size = self._size
        operator = np.eye(size) if self.inverse.any() and not self._plug_in else None
        scores = np.zeros((size, observed.shape[2]))
        border_rows = []
        for span, rows in self._rows(0, len(observed)):
            border_rows.append(rows[self.in_border[span]])
            if self.inverse[span].any():
                scaled = (rows * self.inverse[span, :, None]).reshape(-1, size)
                scores += scaled.T @ observed[span].reshape(len(scaled), -1)
                if operator is not None:
                    add_products(operator, scaled, rows.reshape(scaled.shape))
        return Terms(operator, scores, np.concatenate(border_rows))

    def unknowns(self, packed: Array, border: Array, start: int, stop: int) -> Array:
        """(clusters, 2, _): a solution for some clusters, which is F·packed/d off the border."""
        span = slice(start, stop)
        out = np.zeros((stop - start, 2, packed.shape[1]))
        if self.inverse[span].any():
            parts = [rows.reshape(-1, len(packed)) @ packed for _, rows in self._rows(start, stop)]
            out = np.concatenate(parts).reshape(out.shape) * self.inverse[span, :, None]
        in_border = self.in_border[span]
        out[in_border] = border[self._border_places[span][in_border]]
        return out

    def _rows(self, start: int, stop: int) -> Iterator[tuple[slice, Array]]:
        """The rows of F, as (clusters, 2, K)."""
        offsets = self._compressed.offsets
        z = self._compressed.z
        step = max(2**16 // self._size, min(256, 2**22 // self._size), 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            rows = np.empty((last - first, 2, self._size))
            effect_rows(first, last, offsets, z, self._means, self.within_scale, rows)
            yield slice(first, last), rows
