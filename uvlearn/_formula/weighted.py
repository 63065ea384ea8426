"""Transforms that learn from the sample, such as center(x), where its rows have weights."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array

# A weighted mean that is this many standard deviations from the plain one changes the reading.
APART = 0.01
MOST_REPEATED = 2**26


class Weights(NamedTuple):
    values: Array  # (n,): for all rows of the frame, with 0 where one is missing
    are_counts: bool


def learn_with_weights(
    weights: Weights,
    state: dict[str, Any],
    text: str,
    function: Callable[..., Any],
    data: Any,
    rest: tuple[Any, ...],
    keywords: dict[str, Any],
    rows: Array | None,
) -> list[str]:
    """Under counts, fill the state as the repeated rows would. Otherwise give any warning."""
    name = getattr(function, "__name__", "")
    w = weights.values if rows is None else weights.values[rows]
    if name == "hashed" or len(data) != len(w):
        return []
    x = np.asarray(data, float)
    known = ~np.isnan(x) & (w > 0)
    x = x[known]
    w = w[known]
    if not len(x):
        return []
    mean = np.average(x, weights=w)
    is_scaling = name in ("center", "scale", "standardize")
    if not weights.are_counts:
        if not is_scaling or abs(mean - x.mean()) <= APART * x.std():
            return []
        return [
            f"{text} takes off the mean of the rows, {x.mean():.4g}, and not the weighted mean, "
            f"{mean:.4g}. That changes the meaning of the intercept, and of any term that it is "
            f"multiplied with. For the weighted one, subtract it yourself, as in I(x - {mean:.6g})."
        ]
    if is_scaling:
        arguments = inspect.signature(function).bind_partial(data, *rest, **keywords)
        arguments.apply_defaults()
        given = arguments.arguments
        centre = mean if given.get("center", True) is True else given["center"] or 0
        state["center"] = centre
        if given.get("scale", given.get("rescale")) is True:
            state["scale"] = np.sqrt(w @ (x - centre) ** 2 / (w.sum() - given["ddof"]))
    elif w.sum() <= MOST_REPEATED:
        function(np.repeat(x, w.astype(np.int64)), *rest, _state=state, **keywords)
    else:
        raise ValueError("it would need every repeated row. Give a spline its knots=")
    return []
