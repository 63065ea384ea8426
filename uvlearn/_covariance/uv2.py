"""UV2 and its plug-in version: Σ_c = σ_c²I + τ_c²ιι' (the paper's section 3.2).

Each cluster has two orthonormal components: within, (I − ιι'/n_c)/√(r_c − 1), and between,
ιι'/n_c. In them Φ is diag(d) + FF', where a row of F is a component's packed Z'DZ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._engines.forms import Ratio
from .._kernels.cells import cluster_squares
from .._kernels.systems import effect_rows
from .._kernels.traces import Traces
from .._linalg.packed import add_products, pack_outer, packed_size, unpack
from .._linalg.solvers import MARGIN, BorderedSystem
from .._linalg.tolerances import LOADING_ROUNDING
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
    why_not = (
        "it rests on only one or two clusters, whose own variances cannot be estimated. {remedy}"
    )

    def estimate(self) -> Found:
        self._describe()
        observed = self._observed()
        safe = np.zeros((packed_size(self.rank), observed.shape[2]))
        rows = []
        operator = self._new_operator()
        for span, items in self._batches(0, len(observed)):
            rows.append(items[self._in_border[span]])
            if self._inverse[span].any():
                scaled = (items * self._inverse[span, :, None]).reshape(-1, len(safe))
                safe += scaled.T @ observed[span].reshape(len(scaled), -1)
                if operator is not None:
                    add_products(operator, scaled, items.reshape(scaled.shape))
        self._system = BorderedSystem(
            operator, np.concatenate(rows), self._diagonal[self._in_border], self.rank
        )
        self._packed, self._border = self._system.estimate(safe, observed[self._in_border])
        return Found(unpack(self._packed.T, self.rank), self._system.null_forms)

    def _describe(self) -> None:
        design = self.moments.design
        self._within_rows = design.free_rows - (0.0 if design.absorbs else 1.0)
        self._present = np.column_stack([self._within_rows > 0, design.effect_mass > 0])
        self._within_scale = self._present[:, 0] / np.sqrt(np.maximum(self._within_rows, 1))
        self._between_scale = 1 / np.sqrt(
            np.where(design.effect_mass > 0, design.effect_mass, np.inf)
        )
        self._means = design.sums * self._between_scale[:, None]
        self._diagonal, self._in_border = self._own_terms()
        self._inverse = 1 / np.where(self._present & ~self._in_border, self._diagonal, np.inf)
        self._places = np.cumsum(self._in_border).reshape(-1, 2) - 1

    def _own_terms(self) -> tuple[Array, Array]:
        """d, and which components are solved for directly."""
        compressed = self.given.compressed
        between = np.einsum("ck,ck->c", self._means, self._means)
        within = (
            cluster_squares(compressed.offsets, compressed.z) - between
        ) * self._within_scale**2
        diagonal = 1 - 2 * np.column_stack([within, between])
        few = self._present.sum() <= packed_size(self.rank)
        return diagonal, self._present & (few | (diagonal <= MARGIN))

    def _new_operator(self) -> Array | None:
        return np.eye(packed_size(self.rank)) if self._inverse.any() else None

    def _observed(self) -> Array:
        """(C, 2, m): e'De."""
        residuals = self.moments.residuals
        between = (residuals.sums * self._between_scale[:, None]) ** 2
        return np.stack([(residuals.squares - between) * self._within_scale[:, None], between], 1)

    def _batches(self, start: int, stop: int) -> Iterator[tuple[slice, Array]]:
        """The rows of F, as (clusters, 2, K), a few clusters at a time."""
        compressed = self.given.compressed
        size = packed_size(self.rank)
        step = max(2**16 // size, min(256, 2**22 // size), 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            items = np.empty((last - first, 2, size))
            effect_rows(
                first,
                last,
                compressed.offsets,
                compressed.z,
                self._means,
                self._within_scale,
                items,
            )
            yield slice(first, last), items

    def _expand(self, packed: Array, border: Array, start: int, stop: int) -> Array:
        """(clusters, 2, _): FY/d for the eliminated unknowns, and `border` for the others."""
        span = slice(start, stop)
        out = np.zeros((stop - start, 2, packed.shape[1]))
        if self._inverse[span].any():
            parts = [
                items.reshape(-1, len(packed)) @ packed for _, items in self._batches(start, stop)
            ]
            out = np.concatenate(parts).reshape(out.shape) * self._inverse[span, :, None]
        out[self._in_border[span]] = border[self._places[span][self._in_border[span]]]
        return out

    def traces(self, left: Array, right: Array, ratio: Ratio) -> Array:
        solution, border = self._system.weights(pack_outer(left, right).T)
        compressed = self.given.compressed
        mass = np.ascontiguousarray(self.moments.design.effect_mass)

        def adder(batch: slice) -> AddClusters:
            def add(traces: Traces, start: int, stop: int) -> None:
                weights = self._expand(solution[:, batch], border[:, batch], start, stop)
                weights[:, 0] *= self._within_scale[start:stop, None]
                traces.add_effects(
                    start, stop, compressed.offsets, compressed.z, mass, self._within_rows, weights
                )

            return add

        return self.cluster_traces(None, len(left), adder)

    def _parameters(self) -> Array:
        """(C, 2, m): the weight of each component in Σ, or NaN where it is not identified."""
        count = len(self._present)
        system = self._system
        values = self._expand(-self._packed, self._border, 0, count)
        values += self._observed() * self._inverse[:, :, None]
        null = self._expand(-system.null_reach, system.null, 0, count)
        values[(np.abs(null) > LOADING_ROUNDING).any(axis=2)] = np.nan
        return values

    def components(self) -> dict[str, Any]:
        design = self.moments.design
        values = self._parameters() * self.moments.fit.unit**2
        values[~self._present] = np.nan
        sigma2 = values[:, 0].T * self._within_scale
        tau2 = (values[:, 1].T - sigma2) * (self._between_scale * design.iota_scale) ** 2
        return {"clusters": design.labels.copy(), "sigma2": sigma2, "tau2": tau2}


class PlugIn2(UV2):
    why_not = SINGLE_ROW

    def estimate(self) -> Found:
        return super().estimate()._replace(unseen=self.given.compressed.fitted_rows)

    def _own_terms(self) -> tuple[Array, Array]:
        return np.ones(self._present.shape), np.zeros_like(self._present)

    def _new_operator(self) -> None:
        return None

    def _parameters(self) -> Array:
        return self._observed()
