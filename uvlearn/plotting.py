"""Pictures of results. Each function draws on matplotlib axes, new or given, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._estimators.pipelines import final_model
from ._exceptions import check_flag
from ._plots.drawing import (
    GUIDE,
    Series,
    draw_curves,
    draw_rows,
    make_axes,
    wrap,
    write_notes,
)
from ._plots.event_curves import Curve, label_periods, lay_out, read_curves
from ._plots.experiments import plot_power, plot_randomization
from ._plots.points import notes_of, read_points
from ._results.diagnostics import ClusterDiagnostics
from ._studies.compare import Comparison
from ._studies.size_study import SizeStudy
from ._typing import Array
from ._wording import list_names

__all__ = [
    "plot_coefficients",
    "plot_comparison",
    "plot_diagnostics",
    "plot_event_study",
    "plot_power",
    "plot_randomization",
    "plot_size_study",
]

_NAMED_CLUSTERS = 5


def plot_coefficients(
    model: Any,
    contrast: Any = None,
    *,
    confidence_level: float = 0.95,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    notes: bool = True,
    ax: Any = None,
) -> Any:
    """Draw estimates with their confidence intervals.

    Parameters
    ----------
    model : fitted model or the result of its `t_test`, or a list or dict of these
        A dict's keys go into the legend. Several outcomes are drawn as several models. A result of
        `average`, `average_effect` or `exp` is drawn as it is, and ratios against a line at 1.
    contrast : default=None
        As in `t_test`. None is every feature, without the intercept. Among several models, a name
        is drawn for those that have it.
    confidence_level : float, default=0.95
    simultaneous : bool, default=False
        Whether to add a band that holds for all that is drawn of each model at once.
    labels : dict, default=None
        Other names for the rows, such as {"a + a:b": "Total"}.
    notes : bool, default=True
        Whether to write the tests' notes under the axes.
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
    >>> ax = uvlearn.plotting.plot_coefficients(model)
    """
    check_flag("simultaneous", simultaneous)
    check_flag("notes", notes)
    found = read_points(_by_label(model), contrast, dict(labels or {}))
    rows = list(dict.fromkeys(row for points in found for row in points.rows))
    if not rows:
        raise ValueError(
            "There is nothing to draw: the model has no coefficient beside its effects."
        )
    series = [points.series(rows, confidence_level, simultaneous) for points in found]
    are_ratios = {points.tests._logs is not None for points in found if points.tests is not None}
    if len(are_ratios) > 1:
        raise ValueError("Ratios and differences need axes of their own. Draw each kind alone.")
    is_ratio = are_ratios.pop()
    ax = draw_rows(ax, [name for name, _ in rows], series, int(is_ratio))
    ax.set_xlabel(f"{'Ratio' if is_ratio else 'Estimate'} and {100 * confidence_level:g}% interval")
    write_notes(ax, [(points.label, points.notes) for points in found if notes])
    return ax


def _by_label(models: Any) -> Mapping[Any, Any]:
    if isinstance(models, list | tuple):
        models = {f"({place})": given for place, given in enumerate(models, 1)}
    if not isinstance(models, Mapping):
        models = {"": models}
    if not models:
        raise ValueError("There is no model to plot.")
    return {label: final_model(model) for label, model in models.items()}


def plot_event_study(
    model: Any,
    term: str | None = None,
    *,
    window: Any = None,
    confidence_level: float = 0.95,
    simultaneous: bool = False,
    by_subgroup: bool = False,
    notes: bool = True,
    ax: Any = None,
) -> Any:
    """Draw the effect in each period with its interval, and the reference period at zero.

    Parameters
    ----------
    model : fitted model, or a list or dict of these
        From `did`, or from `ols` with a term such as i(period, treated, ref=-1). A dict's keys go
        into the legend.
    term : str, default=None
        That term, where a formula has several.
    window : (int, int), default=None
        The first and the last period to draw.
    by_subgroup : bool, default=False
        After `did` with subgroups, whether to draw a curve for each.
    confidence_level : float, default=0.95
    simultaneous : bool, default=False
        Whether to add a band that holds for all that is drawn of each model at once.
    notes : bool, default=True
        Whether to write the tests' notes under the axes.
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data
    >>> model = uvlearn.did("l_homicide ~ 1", states, unit="sid", time="year", treated="post")
    >>> ax = uvlearn.plotting.plot_event_study(model, window=(-5, 3))
    """
    check_flag("simultaneous", simultaneous)
    check_flag("notes", notes)
    curves = []
    remarks = []
    bands: list[Array | None] = []
    for label, fitted in _by_label(model).items():
        found = read_curves(fitted, str(label), term, window, by_subgroup)
        _check_one_outcome(found[0].tests.estimate, 1)
        curves += found
        remarks += [(curve.label, notes_of(fitted, curve.tests)) for curve in found if notes]
        bands += (
            _curve_bands(fitted, found, confidence_level) if simultaneous else [None] * len(found)
        )
    axis = lay_out(curves)
    series = []
    for place, (curve, band) in enumerate(zip(curves, bands, strict=True)):
        shift = axis.spacing * min(0.2, 0.7 / len(curves)) * (place - (len(curves) - 1) / 2)
        places = axis.place(curve.periods) + shift
        low, high = curve.tests.confidence_interval(confidence_level)
        shown = ~np.isnan(places)
        values = np.array([places, curve.tests.estimate, low, high, curve.tests.df])[:, shown]
        drawn = Series._make([*values, curve.label, None if band is None else band[:, shown]])
        series.append((drawn, axis.place(curve.references) + shift))
    ax = draw_curves(make_axes(ax, 4), series)
    label_periods(ax, axis, curves[0])
    ax.set_xlabel(wrap(curves[0].variable, 60), parse_math=False)
    ax.set_ylabel(f"Estimate and {100 * confidence_level:g}% interval")
    write_notes(ax, remarks)
    return ax


def _curve_bands(model: Any, curves: list[Curve], level: float) -> list[Array]:
    """One band for all of a model's curves."""
    tests = curves[0].tests
    if len(curves) > 1:
        tests = model.t_test([contrast for curve in curves for contrast in curve.contrast])
    ends = np.cumsum([len(curve.periods) for curve in curves])
    return np.split(np.array(tests._adjusted().confidence_interval(level)), ends[:-1], axis=1)


def plot_comparison(
    comparison: Comparison,
    term: str | None = None,
    *,
    confidence_level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Draw each method's interval for one term of `compare`, by default the first.

    Parameters
    ----------
    comparison : Comparison
    term : str, default=None
    confidence_level : float, default=0.95
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> ax = uvlearn.plotting.plot_comparison(uvlearn.compare(data.X, data.y, groups=data.groups))
    """
    _check_one_outcome(comparison.estimate, 2)
    row = _find(comparison.names, term)
    low, high = comparison.confidence_interval(confidence_level)
    series = Series(
        np.arange(low.shape[1]), comparison.estimate[row], low[row], high[row], comparison.df[row]
    )
    ax = draw_rows(ax, comparison.methods, [series], 0)
    ax.set_xlabel(f"Estimate and {100 * confidence_level:g}% interval")
    ax.set_title(wrap(comparison.names[row], 50), parse_math=False)
    return ax


def plot_size_study(study: SizeStudy, term: str | None = None, *, ax: Any = None) -> Any:
    """Draw each method's rejection rate for one term of `size_study`, by default the first.

    Parameters
    ----------
    study : SizeStudy
    term : str, default=None
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> ax = uvlearn.plotting.plot_size_study(uvlearn.size_study(data.X, data.groups, n_draws=500))
    """
    row = _find(study.names, term)
    rate = study.rejection_rate[row]
    margin = 2 * study.monte_carlo_error[row]
    series = Series(
        np.arange(len(rate)), rate, rate - margin, rate + margin, np.full(len(rate), np.inf)
    )
    ax = draw_rows(ax, study.methods, [series], study.level)
    ax.set_xlim(left=0)
    ax.set_xlabel(f"Rejections of a true null at level {study.level:g} (± 2 Monte Carlo errors)")
    ax.set_title(wrap(study.names[row], 50), parse_math=False)
    return ax


def plot_diagnostics(diagnostics: ClusterDiagnostics, *, ax: Any = None) -> Any:
    """Draw the estimate without each cluster against its partial leverage; name the extremes.

    Parameters
    ----------
    diagnostics : ClusterDiagnostics
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> model = uvlearn.ClusterRobustOLS().fit(data.X, data.y, groups=data.groups)
    >>> ax = uvlearn.plotting.plot_diagnostics(model.cluster_diagnostics("x0"))
    """
    _check_one_outcome(diagnostics.estimate_without, 1)
    ax = make_axes(ax, 4.4)
    share = diagnostics.partial_leverage
    without = diagnostics.estimate_without
    essential = np.isnan(without)
    crowded = len(share) > 500
    height = np.where(essential, diagnostics.estimate, without)
    ax.axhline(diagnostics.estimate, **GUIDE)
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
    ax.set_title(f"{wrap(diagnostics.name, 50)}\n{counts}", parse_math=False)
    return ax


def _check_one_outcome(values: Array, dimensions: int) -> None:
    if values.ndim != dimensions:
        raise ValueError("A plot shows one outcome. Fit that one on its own.")


def _find(names: tuple[str, ...], term: str | None) -> int:
    if term is not None and term not in names:
        raise ValueError(f"term is {term!r}; the valid names are {list_names(list(names), 50)}.")
    return 0 if term is None else names.index(term)


def _name_extremes(ax: Any, labels: Array, x: Array, y: Array, centre: float) -> None:
    """Name the points that stand out most, skipping any whose name would overlap another."""
    (left, right) = ax.get_xlim()
    (bottom, top) = ax.get_ylim()
    across = (x - left) / (right - left)
    up = (y - bottom) / (top - bottom)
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
            wrap(labels[point], 24, 1), (x[point], y[point]), (6 * side, 4),
            textcoords="offset points", ha="right" if side < 0 else "left", fontsize="small",
            parse_math=False,
        )  # fmt: skip
