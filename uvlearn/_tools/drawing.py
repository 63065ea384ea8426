"""Estimates and intervals on matplotlib axes, for the public plots."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._exceptions import import_optional
from .._typing import Array

_MOST_ROW_LABELS = 60
GUIDE = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
NO_ANSWER = {"color": "0.4", "style": "italic", "ha": "center", "va": "center"}
_REFERENCE = {"linestyle": "", "marker": "o", "markerfacecolor": "white", "markersize": 5}
_FEW_DOF = 1


class Series(NamedTuple):
    places: Array
    centre: Array
    low: Array
    high: Array
    df: Array
    label: str = ""


def make_axes(ax: Any, height: float) -> Any:
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def wrap(name: Any, width: int, lines: int = 2) -> str:
    """Keep both ends of a long name: dummies of one factor differ only at the end."""
    text = str(name)
    room = width * lines
    if len(text) > room:
        text = f"{text[: room // 2 - 1]}…{text[-(room // 2) :]}"
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped = [text[start : start + width] for start in range(0, len(text), width)]
    return "\n".join(wrapped)


def draw_rows(ax: Any, names: Sequence[str], series: list[Series], guide: float) -> Any:
    count = len(names)
    reach = find_reach(series, guide)
    ax = make_axes(ax, min(1.4 + (0.24 + 0.14 * len(series)) * count, 14))
    ax.axvline(guide, **GUIDE)
    step = -(-count // _MOST_ROW_LABELS)
    handles = []
    for place, own in enumerate(series):
        shift = 0.7 * ((place + 0.5) / len(series) - 0.5)
        colour = f"C{place}"
        moved = own._replace(places=own.places + shift)
        handles.append(draw_series(ax, moved, reach, colour, upright=False))
        style = {**NO_ANSWER, "color": colour, "fontsize": "small"} if series[1:] else NO_ANSWER
        for row in own.places[np.isnan(own.low) & (own.places % step == 0)]:
            ax.text(0.5, row + shift, "no answer", transform=ax.get_yaxis_transform(), **style)
    if len(series) > 1:
        add_legend(ax, handles, [own.label for own in series], loc="upper left")
    labels = [wrap(name, 32, 2 if count <= 30 else 1) for name in names[::step]]
    ax.set_yticks(range(0, count, step), labels, parse_math=False)
    ax.set_ylim(count - 0.5, -0.5)
    return ax


def draw_curves(ax: Any, curves: list[tuple[Series, Array]]) -> Any:
    """Each is drawn upright, with its reference periods as open circles at zero."""
    ax.axhline(0, **GUIDE)
    reach = find_reach([own for own, _ in curves], 0)
    handles = []
    for place, (own, references) in enumerate(curves):
        colour = f"C{place}"
        handles.append(draw_series(ax, own, reach, colour, upright=True))
        ax.plot(references, 0 * references, color=colour, label="reference", **_REFERENCE)
        style = {**NO_ANSWER, "color": colour, "fontsize": "small"} if curves[1:] else NO_ANSWER
        for at in own.places[np.isnan(own.low)]:
            ax.text(at, 0.5, "no answer", transform=ax.get_xaxis_transform(), rotation=90, **style)
    labels = [own.label for own, _ in curves] if curves[1:] else []
    handles = handles[: len(labels)]
    if any(len(references) for _, references in curves):
        lines = import_optional("matplotlib.lines", "plot")
        handles.append(lines.Line2D([], [], color="0.3" if labels else "C0", **_REFERENCE))
        labels.append("reference")
    if labels:
        add_legend(
            ax, handles, labels, loc="lower right", ncols=min(len(labels), 3), borderaxespad=0
        )
    return ax


def add_legend(ax: Any, handles: list[Any], labels: list[str], **style: Any) -> None:
    """The labels go in afterwards, as matplotlib skips any that starts with an underscore."""
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, bbox_to_anchor=(1, 1), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, 24), parse_math=False)


def find_reach(series: list[Series], guide: float) -> float:
    """How far an interval with next to no d.f. is drawn. It is vast, and would flatten the rest."""
    centre, low, high, df = (
        np.concatenate(parts) for parts in list(zip(*series, strict=True))[1:5]
    )
    ordinary = np.isfinite(high - low) & ~(df < _FEW_DOF)
    widest = 2 * (high - low)[ordinary].max(initial=0)
    return float(max(widest, 2 * np.abs(centre - guide)[~np.isnan(low)].max(initial=0))) or 1.0


def draw_series(ax: Any, series: Series, reach: float, colour: str, upright: bool) -> Any:
    """An arrowhead marks an interval that runs on. Returns the points, for a legend."""
    known = ~np.isnan(series.low)
    places, centre, low, high = (values[known] for values in series[:4])
    start = np.maximum(low, centre - reach)
    stop = np.minimum(high, centre + reach)

    def mark(at: Array, values: Array, marker: str, **style: Any) -> Any:
        points = (at, values) if upright else (values, at)
        return ax.plot(
            *points, marker, color=colour, markersize=5 if len(known) < 80 else 2, **style
        )

    (dots,) = mark(places, centre, "o", label=wrap(series.label, 24))
    (ax.vlines if upright else ax.hlines)(places, start, stop, color=colour)
    mark(places[start > low], start[start > low], "v" if upright else "<")
    mark(places[stop < high], stop[stop < high], "^" if upright else ">")
    return dots
