"""Pictures of results. Each function draws on matplotlib axes, new or given, and returns them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._exceptions import import_optional
from ._inference.contrasts import INTERCEPT, list_names
from ._model.diagnostics import ClusterDiagnostics
from ._tools.compare import Comparison
from ._tools.size_study import SizeStudy
from ._typing import Array

__all__ = ["plot_coefficients", "plot_comparison", "plot_diagnostics", "plot_size_study"]

_MOST_ROW_LABELS = 60
_NAMED_CLUSTERS = 5
_GUIDE = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def plot_coefficients(
    model: Any, contrast: Any = None, *, confidence_level: float = 0.95, ax: Any = None
) -> Any:
    """Draw estimates with their confidence intervals.

    Parameters
    ----------
    model : fitted model, or the result of its `t_test`
    contrast : default=None
        As in `t_test`. None is every feature, without the intercept.
    confidence_level : float, default=0.95
    ax : matplotlib Axes, default=None
    """
    is_model = hasattr(model, "t_test")
    result = model.t_test(contrast) if is_model else model
    _check_one_outcome(result.estimate, 1)
    skip = is_model and contrast is None and result.names[1:][-1:] == (INTERCEPT,)
    rows = slice(len(result.names) - skip)
    low, high = result.confidence_interval(confidence_level)
    ax = _intervals(ax, result.names[rows], result.estimate[rows], low[rows], high[rows], 0)
    ax.set_xlabel(f"Estimate and {100 * confidence_level:g}% interval")
    return ax


def plot_comparison(
    comparison: Comparison,
    term: str | None = None,
    *,
    confidence_level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each method's interval for one term of `compare`, by default the first."""
    _check_one_outcome(comparison.estimate, 2)
    row = _find(comparison.names, term)
    low, high = comparison.confidence_interval(confidence_level)
    ax = _intervals(ax, comparison.methods, comparison.estimate[row], low[row], high[row], 0)
    ax.set_xlabel(f"Estimate and {100 * confidence_level:g}% interval")
    ax.set_title(_wrap(comparison.names[row], 50), parse_math=False)
    return ax


def plot_size_study(study: SizeStudy, term: str | None = None, *, ax: Any = None) -> Any:
    """Draw each method's rejection rate for one term of `size_study`, by default the first."""
    row = _find(study.names, term)
    rate, margin = study.rejection_rate[row], 2 * study.monte_carlo_error[row]
    ax = _intervals(ax, study.methods, rate, rate - margin, rate + margin, study.level)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"Rejections of a true null at level {study.level:g} (± 2 Monte Carlo errors)")
    ax.set_title(_wrap(study.names[row], 50), parse_math=False)
    return ax


def plot_diagnostics(diagnostics: ClusterDiagnostics, *, ax: Any = None) -> Any:
    """Draw the estimate without each cluster against its partial leverage; name the extremes."""
    _check_one_outcome(diagnostics.estimate_without, 1)
    ax = _axes(ax, 4.4)
    share, without = diagnostics.partial_leverage, diagnostics.estimate_without
    essential, crowded = np.isnan(without), len(share) > 500
    height = np.where(essential, diagnostics.estimate, without)
    ax.axhline(diagnostics.estimate, **_GUIDE)
    style = {"s": 6 if crowded else 28, "alpha": 0.4 if crowded else 0.8, "linewidths": 0}
    ax.scatter(share[~essential], without[~essential], rasterized=crowded, **style)
    if essential.any():
        label = "no estimate without it"
        ax.scatter(share[essential], height[essential], marker="x", color="C3", label=label)
        ax.legend(frameon=False)
    ax.margins(0.08)
    _name_extremes(ax, diagnostics.clusters, share, height, diagnostics.estimate)
    ax.set_xlabel("Partial leverage")
    ax.set_ylabel("Estimate without the cluster")
    counts = f"{len(share):,} clusters, effectively {diagnostics.effective_clusters:,.1f}"
    ax.set_title(f"{_wrap(diagnostics.name, 50)}\n{counts}", parse_math=False)
    return ax


def _axes(ax: Any, height: float) -> Any:
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def _check_one_outcome(values: Array, dimensions: int) -> None:
    if values.ndim != dimensions:
        raise ValueError("A plot shows one outcome. Fit with a one-dimensional y.")


def _find(names: tuple[str, ...], term: str | None) -> int:
    if term is not None and term not in names:
        raise ValueError(f"term is {term!r}; the valid names are {list_names(list(names), 50)}.")
    return 0 if term is None else names.index(term)


def _wrap(name: Any, width: int, lines: int = 2) -> str:
    """Keep both ends of a long name: dummies of one factor differ only at the end."""
    text, room = str(name), width * lines
    if len(text) > room:
        text = f"{text[: room // 2 - 1]}…{text[-(room // 2) :]}"
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    return "\n".join(wrapped)


def _intervals(
    ax: Any, names: Sequence[str], centre: Array, low: Array, high: Array, guide: float
) -> Any:
    count = len(names)
    ax = _axes(ax, min(1.4 + 0.38 * count, 14))
    rows, known = np.arange(count), ~np.isnan(low)
    ax.axvline(guide, **_GUIDE)
    ax.plot(centre[known], rows[known], "o", color="C0", markersize=5 if count < 80 else 2)

    # With d.f. near zero an interval is vast. It runs off the axes rather than flatten the rest.
    widths = (high - low)[np.isfinite(high - low)]
    reach = 10 * np.quantile(widths, 0.4, method="lower") if len(widths) else 1
    reach = max(reach, np.abs(centre[known] - guide).max(initial=0))
    start, stop = np.maximum(low, centre - reach), np.minimum(high, centre + reach)
    ax.hlines(rows[known], start[known], stop[known], color="C0")
    for cut, end, marker in (start > low, start, "<"), (stop < high, stop, ">"):
        ax.plot(end[cut], rows[cut], marker, color="C0", markersize=5)

    step = -(-count // _MOST_ROW_LABELS)
    for row in rows[~known & (rows % step == 0)]:
        ax.text(
            0.5, row, "no answer", transform=ax.get_yaxis_transform(),
            color="0.4", style="italic", ha="center", va="center",
        )  # fmt: skip
    labels = [_wrap(name, 32, 2 if count <= 30 else 1) for name in names[::step]]
    ax.set_yticks(rows[::step], labels, parse_math=False)
    ax.set_ylim(count - 0.5, -0.5)
    return ax


def _name_extremes(ax: Any, labels: Array, x: Array, y: Array, centre: float) -> None:
    """Name the points that stand out most, skipping any whose name would overlap another."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    across, up = (x - left) / (right - left), (y - bottom) / (top - bottom)
    extremity = np.hypot(across - np.median(across), 2 * (y - centre) / (top - bottom))
    named: list[int] = []
    for point in np.argsort(-extremity)[:_NAMED_CLUSTERS]:
        if any(
            abs(up[point] - up[i]) < 0.05 and abs(across[point] - across[i]) < 0.4 for i in named
        ):
            continue
        named.append(point)
        ax.plot(x[point], y[point], "o", color="0.2", fillstyle="none", markersize=8)
        side = -1 if across[point] > 0.6 else 1
        ax.annotate(
            _wrap(labels[point], 24, 1), (x[point], y[point]), (6 * side, 4),
            textcoords="offset points", ha="right" if side < 0 else "left", fontsize="small",
            parse_math=False,
        )  # fmt: skip
