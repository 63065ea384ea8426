"""Where what a formula model is handed is not what it names."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._formula.design import Request
from .._formula.frames import Frame
from .._formula.labels import Argument, combine, named_columns, read_argument
from .._inputs import Labels, encode
from .._moments.cell_sums import number_cells
from .._typing import Array
from .._wording import list_names

# Two names are this alike if one may be the other, misspelt.
ALIKE = 0.7
# A y agrees with the frame's outcome up to single precision.
SAME = 1e-6


def column_names(X: Any) -> list[str]:
    """Of any kind of table, without computing it."""
    names = X.collect_schema().names() if hasattr(X, "collect_schema") else None
    names = names or getattr(X, "column_names", None) or getattr(X, "columns", ())
    return [name for name in names if isinstance(name, str)]


def names_in_text(text: str) -> set[str]:
    """Every word that may be a column's name."""
    quoted = re.findall(r"`([^`]*)`", text)
    return {*quoted, *re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.(])", text)}


def named_labels(labels: Mapping[str, Any]) -> set[str]:
    items = (
        item
        for value in labels.values()
        for item in (value if isinstance(value, list | tuple) else [value])
    )
    texts = [item for item in items if isinstance(item, str)]
    return {*texts, *(part.strip() for text in texts for part in text.split("^"))}


def are_bare_regressors(
    X: Any, formula: str, labels: Mapping[str, Any], is_proven: bool, has_other_groups: bool
) -> bool:
    """Whether a table that lacks some of a model's columns is surely meant as the regressors.

    A formula `is_proven` if it has been fitted before, and so holds no typo.
    """
    columns = set(column_names(X))
    left, _, right = formula.partition("~")
    not_regressors = names_in_text(left) | named_labels(labels)
    not_regressors |= names_in_text(right.partition("|")[2])
    if columns & not_regressors:
        return False
    variables = names_in_text(right)
    unnamed = [name.lower() for name in columns - variables]
    for name in (variables | not_regressors) - columns:
        if difflib.get_close_matches(name.lower(), unnamed, cutoff=ALIKE):
            return False
    return is_proven or (has_other_groups and not (unnamed and columns & variables))


def set_aside(cause: str, formula: Any, labels: Mapping[str, Any]) -> list[str]:
    """The warning for a fit on bare regressors. `labels` are those that no argument replaced."""
    unused = [f"{name}=" for name, value in labels.items() if value is not None]
    if formula is None and not unused:
        return []
    if formula is None:
        return [
            f"The model has no formula, so {', '.join(unused)} is not read from X, and y is "
            "regressed on all of X. Give it a formula, or pass the labels to fit."
        ]
    also = f", with {', '.join(unused)}" if unused else ""
    return [
        f"{cause}. So the formula is set aside{also}, and y is regressed on all of X. To fit the "
        "formula, pass a pandas or polars frame with its columns. In a pipeline, give the steps "
        'before it set_output(transform="pandas"), and let them pass the labels through.'
    ]


def replaced_labels(request: Request, named: Mapping[str, Any], rows: Array | None) -> list[str]:
    """A warning for each argument of `fit` that differs from the column that the model names."""
    found = []
    for key, value in named.items():
        columns = named_columns(request.frame, value)
        if not columns or not all(n in request.frame.names for parts in columns for n in parts):
            continue
        own = read_argument(request.frame, key, value)
        if not _agree(key, own, request.given[key], rows):
            parameter = "weights" if key == "sample_weight" else key
            effect = " as the clusters" if key == "groups" else ""
            found.append(
                f"The model has {parameter}={value!r}, but fit was given other {key}, and takes "
                f"those{effect}. To keep its own, leave that argument out, or in a search call "
                f"set_fit_request({key}=False) on the model."
            )
    return found


def _agree(key: str, own: Argument, passed: Argument, rows: Array | None) -> bool:
    chosen = slice(None) if rows is None else rows
    sides = [
        [[part.iloc[chosen] for part in parts] for parts in argument.values()]
        for argument in (own, passed)
    ]
    if any(part.hasnans for parts in sides[0] for part in parts):
        return False
    if key == "sample_weight":
        first, second = (np.asarray(side[0][0], float) for side in sides)
        return bool(np.allclose(first, second, SAME, 0))
    ours, theirs = ([encode(combine(parts, key), key) for parts in side] for side in sides)
    return all(any(_same_sets(a, b) for b in theirs) for a in ours) and all(
        any(_same_sets(a, b) for a in ours) for b in theirs
    )


def _same_sets(first: Labels, second: Labels) -> bool:
    """Whether two columns of labels divide the rows in the same way."""
    n_cells = len(number_cells([first.codes, second.codes])[1])
    return len(first.values) == len(second.values) == n_cells


def differs(y: Any, outcomes: Array, n_rows: int, rows: Array | None = None) -> bool:
    """Whether y is not the outcomes that the frame gives in some rows, where both are known."""
    try:
        values = np.asarray(y, float).reshape(n_rows, -1)
    except (TypeError, ValueError):
        return True
    values = values if rows is None else values[rows]
    if values.shape != outcomes.shape:
        return True
    return bool((np.abs(values - outcomes) > SAME * np.abs(values)).any())


def other_outcome(formula: str) -> str:
    left = formula.partition("~")[0].strip()
    return (
        f"The y that fit was given is not the frame's {left}, and the formula fits the frame's. To "
        "fit y, put a plain name on the formula's left side that is no column of the frame."
    )


def unclustered_panel(labels: Mapping[str, Any]) -> list[str]:
    """`labels` has the names of a fit's arguments, or None."""
    given = [name for name in ("unit", "time") if labels.get(name)]
    if labels.get("groups") or not given:
        return []
    unit = list_names(list(labels["unit"])) if "unit" in given else "..."
    return [
        f"{' and '.join(f'{name}=' for name in given)} without groups= gives no clusters, so the "
        f"standard errors take a unit's rows as independent. Pass groups={unit} to cluster them, "
        'or cov_type="hc2" if they are independent.'
    ]


def unweighted_score(weights: Any, frame: Frame) -> list[str]:
    """`weights` is the model's parameter."""
    if weights is None:
        return []
    if isinstance(weights, str) and weights in frame.names:
        column = frame.column(weights, "weights is")
        if column.nunique() < 2:
            return []
    return [
        "The model has weights, but this score weighs all rows the same. Pass them to score as "
        "sample_weight. A search does that with metadata routing, after "
        "set_score_request(sample_weight=True) and set_fit_request(sample_weight=True)."
    ]


def skipped_rows(count: int, total: int) -> str:
    return (
        f"The score leaves out {count:,} of {total:,} rows, in which a term is missing. Scores on "
        "different rows cannot be compared, so drop the rows that are incomplete for any model "
        "first."
    )
