"""Estimates and intervals on matplotlib axes, for the public plots."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet, ref

import numpy as np

from .._exceptions import import_optional
from .._typing import Array

_MOST_ROW_LABELS = 60
GUIDE = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}
NO_ANSWER = {"color": "0.4", "style": "italic", "ha": "center", "va": "center"}
_REFERENCE = {"linestyle": "", "marker": "o", "markerfacecolor": "white", "markersize": 5}
_BAND = {"alpha": 0.25, "linewidth": 7, "zorder": 1.5}
_FEW_DOF = 1
_NOTE_LETTERS_PER_INCH = 18
_NOTE_LINE_INCHES = 0.115
_MOST_NOTE_LINES = 14
_OUR_FIGURES: WeakSet[Any] = WeakSet()  # which may grow, unlike a user's
# The names of the rows that each axes has, and the locator that was set for them.
_ROWS: WeakKeyDictionary[Any, tuple[list[str], Any]] = WeakKeyDictionary()


class Series(NamedTuple):
    places: Array
    centre: Array
    low: Array
    high: Array
    df: Array
    label: str = ""
    band: Array | None = None  # (2, _): the ends of simultaneous intervals


def make_axes(ax: Any, height: float) -> Any:
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
        _OUR_FIGURES.add(ax.figure)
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
    """A series' places are among `names`. Rows that the axes have from an earlier plot stay."""
    reach = find_reach(series, guide)
    ax = make_axes(ax, min(1.4 + (0.24 + 0.14 * len(series)) * len(names), 14))
    names, rows = _join_rows(ax, names)
    count = len(names)
    ax.axvline(guide, **GUIDE)
    step = -(-count // _MOST_ROW_LABELS)
    handles = []
    for place, drawn in enumerate(series):
        shift = 0.7 * ((place + 0.5) / len(series) - 0.5)
        colour = f"C{place}"
        places = rows[drawn.places.astype(int)]
        moved = drawn._replace(places=places + shift)
        handles.append(draw_series(ax, moved, reach, colour, upright=False))
        style = {**NO_ANSWER, "color": colour, "fontsize": "small"} if series[1:] else NO_ANSWER
        for row in places[np.isnan(drawn.low) & (places % step == 0)]:
            ax.text(0.5, row + shift, "no answer", transform=ax.get_yaxis_transform(), **style)
    entries = (
        list(zip(handles, [drawn.label for drawn in series], strict=True)) if series[1:] else []
    )
    add_legend(ax, entries + _band_entries(series), loc="upper left")
    labels = [wrap(name, 32, 2 if count <= 30 else 1) for name in names[::step]]
    ax.set_yticks(range(0, count, step), labels, parse_math=False)
    ax.set_ylim(count - 0.5, -0.5)
    _ROWS[ax] = names, ref(ax.yaxis.get_major_locator())
    return ax


def _join_rows(ax: Any, names: Sequence[str]) -> tuple[list[str], Array]:
    """All rows of these axes and of those that share them, and the place of each name there."""
    earlier = [_ROWS[other] for other in ax.get_shared_y_axes().get_siblings(ax) if other in _ROWS]
    # Axes that were cleared since have another locator.
    locator = ax.yaxis.get_major_locator()
    known = list(next((rows for rows, used in earlier if used() is locator), []))
    places: list[int] = []
    for name in names:
        free = [row for row, other in enumerate(known) if other == name and row not in places]
        places.append(free[0] if free else len(known))
        known += [] if free else [name]
    return known, np.array(places, int)


def _band_entries(series: list[Series]) -> list[tuple[Any, str]]:
    if all(drawn.band is None for drawn in series):
        return []
    line = import_optional("matplotlib.lines", "plot").Line2D
    colour = "0.3" if series[1:] else "C0"
    return [
        (line([], [], color=colour), "each alone"),
        (line([], [], color=colour, **_BAND, solid_capstyle="butt"), "simultaneous band"),
    ]


def draw_curves(ax: Any, curves: list[tuple[Series, Array]]) -> Any:
    """Each is drawn upright, with its reference periods as open circles at zero."""
    ax.axhline(0, **GUIDE)
    reach = find_reach([curve for curve, _ in curves], 0)
    handles = []
    for place, (own, references) in enumerate(curves):
        colour = f"C{place}"
        handles.append(draw_series(ax, own, reach, colour, upright=True))
        ax.plot(references, 0 * references, color=colour, label="reference", **_REFERENCE)
        style = {**NO_ANSWER, "color": colour, "fontsize": "small"} if curves[1:] else NO_ANSWER
        for at in own.places[np.isnan(own.low)]:
            ax.text(at, 0.5, "no answer", transform=ax.get_xaxis_transform(), rotation=90, **style)
    series = [drawn for drawn, _ in curves]
    entries = (
        list(zip(handles, [drawn.label for drawn in series], strict=True)) if series[1:] else []
    )
    if any(len(references) for _, references in curves):
        line = import_optional("matplotlib.lines", "plot").Line2D
        entries.append((line([], [], color="0.3" if entries else "C0", **_REFERENCE), "reference"))
    add_legend(ax, entries + _band_entries(series), loc="lower right", ncols=3, borderaxespad=0)
    return ax


def add_legend(ax: Any, entries: list[tuple[Any, str]], **style: Any) -> None:
    """The labels go in afterwards, as matplotlib skips any that starts with an underscore."""
    if not entries:
        return
    handles, labels = zip(*entries, strict=True)
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, bbox_to_anchor=(1, 1), **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=wrap(label, 24), parse_math=False)


def write_notes(ax: Any, notes: list[tuple[str, list[str]]]) -> None:
    """Each once, under the axis' label, with the series that it holds for unless that is all."""
    owners: dict[str, list[str]] = {}
    for label, texts in notes:
        for text in dict.fromkeys(texts):
            owners.setdefault(text, []).append(label)
    if not owners:
        return
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    lines = [
        line
        for text, labels in owners.items()
        for line in textwrap.wrap(
            text if len(labels) == len(notes) else f"{', '.join(labels)}: {text}",
            max(int(inches * _NOTE_LETTERS_PER_INCH), 20),
            subsequent_indent="  ",
        )
    ]
    if len(lines) > _MOST_NOTE_LINES:
        lines[_MOST_NOTE_LINES - 1 :] = ["The printed tests have further notes."]
    boxes = import_optional("matplotlib.offsetbox", "plot")
    style = {"fontsize": 7, "color": "0.3", "parse_math": False}
    box = boxes.AnnotationBbox(
        boxes.TextArea("\n".join(lines), textprops=style),
        (0.5, 0),
        xybox=(0, -6),
        xycoords=("axes fraction", ax.xaxis.label),
        boxcoords="offset points",
        box_alignment=(0.5, 1),
        frameon=False,
        pad=0,
        annotation_clip=False,
    )
    ax.add_artist(box)
    if ax.figure in _OUR_FIGURES:
        ax.figure.set_figheight(ax.figure.get_figheight() + _NOTE_LINE_INCHES * (len(lines) + 1))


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
    if series.band is not None:
        ends = series.band[:, known].clip(centre - reach, centre + reach)
        style = _BAND | {"linewidth": min(_BAND["linewidth"], max(1.5, 250 / len(known)))}
        (ax.vlines if upright else ax.hlines)(places, *ends, color=colour, **style)
        low, high = series.band[:, known]
        start, stop = ends
    mark(places[start > low], start[start > low], "v" if upright else "<")
    mark(places[stop < high], stop[stop < high], "^" if upright else ">")
    return dots
