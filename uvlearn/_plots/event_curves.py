"""The effects by period that a model has, and their places on a common axis."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._estimators.staggered import StaggeredOLS
from .._exceptions import warn
from .._formula.specification import recipe_of
from .._inference.contrasts import Contrasts, term_key
from .._results.tests import TTestResult
from .._staggered.averages import read_window
from .._time.codes import read_codes
from .._time.dates import label_key, show_period
from .._typing import Array
from .._wording import list_names
from .drawing import wrap

# Text such as -2, <=-3, 4+, t-1, 2020Q1 or (-2, -1]. Its numbers give its order.
_NUMBERED = re.compile(r"[<>=≤≥\s\[(]*[tT]?\s*[-+−]?(\d|inf)(\d|inf|to|[\s.,:+Q\])−-])*")
_NUMBER = re.compile(r"(?:(?<!\d)[-−])?(?:\d+(?:\.\d+)?|inf)")
# A period this many usual gaps from the others is a code, such as -1000 for the never treated.
FAR = 10
EVENT_TIME = "Periods since adoption"


@dataclass(frozen=True)
class Curve:
    label: str
    variable: str
    periods: list[Any]  # of the tests
    references: list[Any]
    order: list[Any]  # both together
    is_ordered: bool  # whether the user chose that order
    tests: TTestResult
    contrast: Any  # of those tests


@dataclass(frozen=True)
class Axis:
    periods: list[Any]
    places: Array

    @property
    def spacing(self) -> float:
        return float(np.diff(self.places).min()) if len(self.places) > 1 else 1.0

    def place(self, periods: list[Any]) -> Array:
        """NaN for those that are left out."""
        known = dict(zip(map(label_key, self.periods), self.places, strict=True))
        return np.array([known.get(label_key(period), np.nan) for period in periods])


def read_curves(
    model: Any, label: str, term: str | None, window: Any, by_subgroup: bool
) -> list[Curve]:
    if isinstance(model, StaggeredOLS):
        return _from_did(model, label, window, by_subgroup)
    if by_subgroup:
        raise ValueError("by_subgroup is for a model from uvlearn.did with subgroups=.")
    recipe = recipe_of(model._model.specification) if hasattr(model, "_model") else None
    events = [] if recipe is None else list(recipe.events.values())
    if not events:
        raise ValueError(
            "plot_event_study needs a model from uvlearn.did, or one from uvlearn.ols with a term "
            "such as i(period, treated, ref=-1)."
        )
    chosen = [
        event for event in events if term is None or term_key(event["term"]) == term_key(term)
    ]
    if len({event["term"] for event in chosen}) != 1:
        terms = list(dict.fromkeys(event["term"] for event in events))
        raise ValueError(f"Pass one of {list_names(terms)} as term.")
    return [_from_term(model, event, label, window) for event in chosen]


def _from_did(model: StaggeredOLS, label: str, window: Any, by_subgroup: bool) -> list[Curve]:
    averages = model._averages("event", window, by_subgroup)
    cells = model._cells()
    low, high = read_window(window)
    subgroups, events = zip(*(name.rsplit("event::", 1) for name in averages.names), strict=True)
    curves = []
    for subgroup in dict.fromkeys(subgroups):
        places = [j for j, other in enumerate(subgroups) if other == subgroup]
        periods = [int(events[j]) for j in places]
        references = [
            event
            for event in cells.references * (cells.comparison == "never")
            if low <= event <= high and event not in periods
        ]
        weights = averages.weights[places]
        tests = model.t_test(Contrasts([averages.names[j] for j in places], weights))
        named = ", ".join(filter(None, [label, subgroup.rstrip(":").replace("::", " = ")]))
        order = sorted(periods + references)
        curves.append(
            Curve(named, EVENT_TIME, periods, references, order, True, tests, list(weights[:, :-1]))
        )
    return curves


def _from_term(model: Any, event: dict[str, Any], label: str, window: Any) -> Curve:
    kept = model._tested().fitted.moments.fit.kept
    columns = [event["columns"][place] if place >= 0 else None for place in event["places"]]
    codes = _codes(event["periods"])
    # A code without an estimate only marks the comparison group.
    pairs = [
        (period, column)
        for period, column, is_code in zip(event["periods"], columns, codes, strict=True)
        if not (is_code and (column is None or not kept[column])) and _is_within(period, window)
    ]
    tested = [(period, column) for period, column in pairs if column is not None]
    if not tested:
        raise ValueError(f"window={window!r} holds no period of {event['variable']!r}.")
    contrast = [{column: 1} for _, column in tested]
    return Curve(
        label=", ".join(filter(None, [label, event["label"]])),
        variable=event["variable"],
        periods=[period for period, _ in tested],
        references=[period for period, column in pairs if column is None],
        order=[period for period, _ in pairs],
        is_ordered=event["ordered"],
        tests=model.t_test(contrast),
        contrast=contrast,
    )


def _is_within(period: Any, window: Any) -> bool:
    if window is None:
        return True
    low, high = read_window(window)
    numbers = _numbers(period)
    if not numbers:
        raise ValueError(f"window needs periods that are numbers; got {period!r}.")
    return low <= numbers[0] <= high


def _numbers(period: Any) -> list[float]:
    if isinstance(period, Real):
        return [float(period)]
    if not (isinstance(period, str) and _NUMBERED.fullmatch(period)):
        return []
    return [float(number.replace("−", "-")) for number in _NUMBER.findall(period)]


def _in_steps(periods: list[Any]) -> Array:
    """The numbers themselves, unless they are months or the like, as 202012 is."""
    values = np.array(periods, float)
    coding = read_codes(values)
    return values if coding is None else 1.0 * coding.elapsed(values.astype(np.int64))


def _codes(periods: list[Any]) -> Array:
    """Which of some sorted periods lie beyond a gap that is longer than the others together."""
    if not all(isinstance(period, Real) for period in periods):
        return np.zeros(len(periods), bool)
    values = _in_steps(periods)
    finite = np.sort(values[np.isfinite(values)])
    if len(finite) < 3:
        return ~np.isfinite(values)
    gaps = np.diff(finite)
    far = gaps > max(FAR * gaps.min(), np.sort(gaps)[: -min(2, len(gaps) - 1)].sum())
    runs = np.split(finite, np.flatnonzero(far) + 1)
    return ~np.isin(values, max(runs, key=len))


def lay_out(curves: list[Curve]) -> Axis:
    """Numbers keep their distances. Other periods, and numbers with codes, are evenly spaced."""
    periods = list(
        {label_key(period): period for curve in curves for period in curve.order}.values()
    )
    if all(isinstance(period, Real) for period in periods):
        periods.sort()
        if not _codes(periods).any():
            return Axis(periods, _in_steps(periods))
    elif all(hasattr(period, "toordinal") for period in periods):
        periods.sort(key=lambda period: str(label_key(period)))
    elif not curves[0].is_ordered or curves[0].order != periods:
        periods = _in_order_of_time(periods, curves[0])
    return Axis(periods, np.arange(len(periods), dtype=float))


def _in_order_of_time(periods: list[Any], curve: Curve) -> list[Any]:
    if all(map(_numbers, periods)):
        signs = {"<": -1, "≤": -1, ">": 1, "≥": 1}
        return sorted(periods, key=lambda period: (_numbers(period), signs.get(str(period)[0], 0)))
    if not curve.is_ordered and periods == sorted(periods, key=str):
        warn(
            [
                f"{curve.variable!r} is text, so it is drawn in the order of the alphabet. For "
                "another order, make it numbers or an ordered category."
            ]
        )
    return periods


def label_periods(ax: Any, axis: Axis, curve: Curve) -> None:
    """As many as fit, in steps that include 0, or else a reference."""
    periods = list(axis.periods)
    places = axis.places
    is_to_scale = all(isinstance(period, Real) for period in periods) and (places == periods).all()
    reach = np.ptp(places) + axis.spacing
    counts_from_zero = curve.variable == EVENT_TIME or (
        is_to_scale and np.abs(places).min() <= reach
    )
    if counts_from_zero and 0 not in periods:
        periods = sorted([*periods, 0])
        places = np.array(periods, float)
    ax.update_datalim([(places.min(), 0), (places.max(), 0)])
    ax.autoscale_view()
    labels = [wrap(show_period(period), 12) for period in periods]
    step = -(-len(labels) * (max(map(len, labels)) + 2) // 70)
    anchors = np.array([_numbers(period) == [0] for period in periods])
    if not anchors.any():
        anchors = np.isin(places, axis.place(curve.references))
    first = int(anchors.argmax()) % step
    ax.set_xticks(places[first::step], labels[first::step], parse_math=False)
