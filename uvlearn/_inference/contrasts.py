"""The ways to write a contrast, as rows of weights on the features and then the intercept."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._inputs import Names
from .._inputs.containers import is_instance
from .._typing import Array
from .._wording import list_names
from .equations import NotLinearError, read_equations

INTERCEPT = "intercept"


class Contrasts(NamedTuple):
    names: list[str]
    weights: Array  # (q, p + 1)
    constants: Array | float = 0.0  # (q,): what equations set them equal to

    def null_values(self, value: Any, n_outcomes: int) -> Array:
        """(m, q)"""
        return read_values(value, (n_outcomes, len(self.names))) + self.constants


def read_contrasts(contrast: Any, names: Names, has_intercept: bool) -> Contrasts:
    """None stands for every feature, and then the intercept."""
    features = names.features
    terms = [*features, INTERCEPT] if has_intercept else list(features)
    if contrast is None:
        return Contrasts(terms, np.eye(len(terms), len(features) + 1))
    if isinstance(contrast, Contrasts):
        return contrast
    # An alias is one more column, until the rows have their names.
    aliases = {name: row for name, row in names.aliases.items() if name not in terms}
    known = [*terms, *aliases]
    contrast, constants = _expand(contrast, known, names.terms)
    rows = _rows(contrast, known, len(features), len(terms))
    if not len(rows):
        raise ValueError(f"contrast is empty. Name one or more of {list_names(terms, 50)}.")
    if not np.isfinite(rows).all():
        raise ValueError("contrast has weights that are NaN or infinite.")
    if not rows.any(axis=1).all():
        raise ValueError(
            f"contrast {rows.any(axis=1).argmin()} is all zero, so there is nothing to test."
        )
    weights = np.zeros((len(rows), len(features) + 1))
    weights[:, : min(rows.shape[1], len(terms))] = rows[:, : len(terms)]
    if rows.shape[1] > len(terms):
        weights += rows[:, len(terms) :] @ np.array(list(aliases.values()))
    return Contrasts([_describe(row, known) for row in rows], weights, constants)


def read_values(value: Any, shape: tuple[int, ...]) -> Array:
    """The values under the null hypothesis, one per outcome and contrast."""
    if type(value) is float and math.isfinite(value):
        return np.zeros(shape) + value
    values = np.empty(shape)
    try:
        values[:] = np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"value must be a number, or one for each of the {shape[-1]} contrasts; "
            f"got {value!r:.60}."
        ) from error
    if not np.isfinite(values).all():
        raise ValueError("value contains NaN or infinity.")
    return values


def _expand(contrast: Any, columns: list[str], terms: dict[str, list[int]]) -> tuple[Any, Any]:
    """Text is a column's name, or else a formula's term, or else equations. Those have values."""
    items = [contrast] if isinstance(contrast, str) else contrast
    if not isinstance(items, list | tuple):
        return contrast, 0.0
    expanded: list[tuple[Any, float]] = []
    for item in items:
        if not isinstance(item, str) or item in columns:
            expanded.append((item, 0))
        elif term_key(item) in terms:
            expanded += [({place: 1}, 0) for place in terms[term_key(item)]]
        elif _respelled(item, columns):
            expanded.append((item, 0))
        else:
            try:
                expanded += read_equations(item, columns)
            except NotLinearError as error:
                cause = f", but {error}" if "=" in item else ""
                valid = list_names(columns, 50)
                raise ValueError(
                    f"contrast names {item!r}{cause}; the valid names are {valid}."
                ) from None
    constants = np.array([constant for _, constant in expanded])
    return [item for item, _ in expanded], constants if constants.any() else 0.0


def term_key(term: str) -> str:
    """The same for the ways of typing a term: spaces and the kind of quotes do not count."""
    return "".join(term.split()).replace('"', "'").replace("`", "")


def _rows(contrast: Any, terms: list[str], n_features: int, n_coefficients: int) -> Array:
    if is_instance(contrast, "pandas", "DataFrame") and contrast.columns.inferred_type == "string":
        contrast = contrast.to_dict("records")
    elif is_instance(contrast, "pandas", "Series") and contrast.index.inferred_type == "string":
        contrast = contrast.to_dict()
    single = isinstance(contrast, str | Integral | Mapping) or not np.iterable(contrast)
    items = [contrast] if single else list(contrast)
    if single or all(isinstance(item, str | Mapping) for item in items):
        rows = np.zeros((len(items), len(terms)))
        for row, item in zip(rows, items, strict=True):
            for key, weight in item.items() if isinstance(item, Mapping) else [(item, 1)]:
                row[_position(key, terms, n_features)] += float(weight)
        return rows
    try:
        rows = np.atleast_2d(np.asarray(contrast, np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "contrast must be a name, a column index, a list of names, a dict of name to weight, "
            f"or an array of weights; got {contrast!r:.60}."
        ) from error
    if rows.ndim != 2 or rows.shape[1] not in (n_features, n_coefficients):
        longer = f", or {n_features + 1} with the intercept last" * (n_coefficients > n_features)
        raise ValueError(
            f"contrast as an array of weights needs {n_features} columns{longer}; got shape "
            f"{np.shape(contrast)}. To pick several coefficients, list their names."
        )
    return rows


def _position(key: Any, terms: list[str], n_features: int) -> int:
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not -n_features <= int(key) < n_features:
            raise ValueError(f"contrast is column {key}, but the model has {n_features} columns.")
        return int(key) % n_features
    if terms.count(key) > 1:
        raise ValueError(
            f"contrast names {key!r}, but {terms.count(key)} coefficients have that name. "
            "Rename the column, or give a column index or an array of weights."
        )
    if isinstance(key, str) and key not in terms and len(alike := _respelled(key, terms)) == 1:
        return alike[0]
    if key not in terms:
        raise ValueError(f"contrast names {key!r}; the valid names are {list_names(terms, 50)}.")
    return terms.index(key)


def _respelled(key: str, terms: list[str]) -> list[int]:
    return [place for place, term in enumerate(terms) if _spelling(term) == _spelling(key)]


def _spelling(name: str) -> str:
    """Without what depends on how a column is stored: True as a category, and a date's midnight."""
    return name.replace("[T.True]", "").replace(" 00:00:00", "")


def _describe(row: Array, terms: list[str]) -> str:
    parts = []
    for column in np.flatnonzero(row):
        size = "" if abs(row[column]) == 1 else f"{abs(row[column]):g}*"
        parts += ["-" if row[column] < 0 else "+", size + terms[column]]
    return ("-" if parts[0] == "-" else "") + " ".join(parts[1:])
