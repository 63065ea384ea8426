"""The ways to write a contrast, as rows of weights on the features and then the intercept."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._exceptions import warn
from .._inputs import Names
from .._inputs.containers import is_instance
from .._typing import Array
from .._wording import list_names
from .equations import (
    ANYWHERE,
    NotLinearError,
    Restriction,
    Tangent,
    UndefinedError,
    UnreadableError,
    read_equations,
)

INTERCEPT = "intercept"


class Contrasts(NamedTuple):
    names: list[str]
    weights: Array  # (q, p + 1)
    constants: Array | float = 0.0  # (q,): what equations set them equal to
    # For functions of the coefficients, the weights are a tangent's, and these are its constants.
    offsets: Array | float = 0.0
    denominators: "Contrasts | None" = None
    reach: Array | None = None  # (q, 2): the least and the greatest value of each function
    on_aliases: Array | None = None  # (q, _): the part of the weights that came from each alias

    def null_values(self, value: Any, n_outcomes: int) -> Array:
        """(m, q)"""
        return read_values(value, (n_outcomes, len(self.names))) + self.constants


class UnknownNameError(ValueError):
    """A contrast has a name that the model does not."""


class FunctionContrastError(ValueError):
    """A function of the coefficients was given where only a linear contrast can go."""


def read_contrasts(
    contrast: Any, names: Names, has_intercept: bool, coef: Array | None = None
) -> Contrasts:
    """None stands for every feature, and then the intercept.

    With one outcome's `coef`, a function of the coefficients becomes its tangent there.
    """
    features = names.features
    terms = [*features, INTERCEPT] if has_intercept else list(features)
    if contrast is None:
        return Contrasts(terms, np.eye(len(terms), len(features) + 1))
    if isinstance(contrast, Contrasts):
        return contrast

    # An alias is one more column, until the rows have their names.
    aliases = {name: row for name, row in names.aliases.items() if name not in terms}
    known = [*terms, *aliases]
    estimates = None
    if coef is not None:
        estimates = np.append(coef[: len(terms)], [row @ coef for row in aliases.values()])

    def weigh(rows: Array) -> Array:
        weights = np.zeros((len(rows), len(features) + 1))
        weights[:, : min(rows.shape[1], len(terms))] = rows[:, : len(terms)]
        if rows.shape[1] > len(terms):
            weights += rows[:, len(terms) :] @ np.array(list(aliases.values()))
        return weights

    items = _expand(contrast, known, names.terms, estimates)
    rows = _rows(items, known, len(features), len(terms))
    if not len(rows):
        raise ValueError(f"contrast is empty. Name one or more of {list_names(terms, 50)}.")
    if not np.isfinite(rows).all():
        raise ValueError("contrast has weights that are NaN or infinite.")
    if not rows.any(axis=1).all():
        raise ValueError(
            f"contrast {rows.any(axis=1).argmin()} is all zero, so there is nothing to test."
        )
    found = Contrasts([_describe(row, known) for row in rows], weigh(rows))
    if aliases and rows.shape[1] == len(known) and len(aliases) == len(names.aliases):
        found = found._replace(on_aliases=rows[:, len(terms) :])
    if isinstance(items, list) and any(isinstance(item, Restriction) for item in items):
        return _with_restrictions(found, items, weigh)
    return found


def _with_restrictions(
    contrasts: Contrasts, items: list[Any], weigh: Callable[[Array], Array]
) -> Contrasts:
    """Add what the equations among the items say beyond their weights."""
    names = list(contrasts.names)
    constants, offsets = np.zeros((2, len(items)))
    reach = np.tile(ANYWHERE, (len(items), 1))
    divisors: dict[str, Tangent] = {}
    for place, item in enumerate(items):
        if isinstance(item, Restriction):
            names[place] = item.tangent.text or names[place]
            constants[place] = item.value
            offsets[place] = item.tangent.constant
            reach[place] = item.tangent.reach
            divisors |= item.denominators
    denominators = None
    if divisors:
        denominators = Contrasts(
            list(divisors),
            weigh(np.array([tangent.weights for tangent in divisors.values()])),
            offsets=np.array([tangent.constant for tangent in divisors.values()]),
        )
    return Contrasts(
        names, contrasts.weights, constants, offsets, denominators, reach, contrasts.on_aliases
    )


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


def _expand(
    contrast: Any, columns: list[str], terms: dict[str, list[int]], estimates: Array | None
) -> Any:
    """Text is a column's name, or else a formula's term, or else equations."""
    items = [contrast] if isinstance(contrast, str) else contrast
    if not isinstance(items, list | tuple):
        return contrast
    expanded: list[Any] = []
    for item in items:
        if not isinstance(item, str) or item in columns:
            expanded.append(item)
        elif places := terms.get(term_key(item)) or terms.get(term_key(item.strip(" {}"))):
            expanded += [{place: 1} for place in places]
        elif _respelled(item, columns):
            expanded.append(item)
        else:
            expanded += _equations(item, columns, terms, estimates)
    return expanded


def _equations(
    text: str, columns: list[str], terms: dict[str, list[int]], estimates: Array | None
) -> list[Restriction]:
    warn(_ambiguous_terms(text, columns) if estimates is not None else [])
    try:
        return read_equations(text, columns, _spellings(text, columns, terms), estimates)
    except UnreadableError as error:
        cause = f", but {error}" if re.search(r"[=/*(]", text) else ""
        valid = _list_valid(columns)
        message = f"contrast names {text!r}{cause}; the valid names are {valid}."
        raise UnknownNameError(message) from None
    except UndefinedError as error:
        raise ValueError(f"contrast {text!r} cannot be tested: {error}.") from None
    except NotLinearError:
        raise FunctionContrastError(
            f"contrast {text!r} is not linear in the coefficients. Only a fitted model's t_test "
            "and wald_test take such a function. Write a ratio a / b = 2 as a = 2*b."
        ) from None


def _ambiguous_terms(text: str, columns: list[str]) -> Iterator[str]:
    """Beside a column I(x**2), the text x**2 is the square of x's coefficient. So for np.log(x)."""
    typed = term_key(text).replace("^", "**")
    for name in columns:
        column = term_key(name)
        inner = re.sub(r"^I\((.*)\)$|^np\.(.*)", r"\1\2", column).replace(":", "*")
        spelt = rf"(?<![\w.]){re.escape(inner)}(?![\w.])"
        if inner != column and re.search(spelt, typed.replace(column, "")):
            yield (
                f"In {text!r}, {inner} is computed from the coefficients. For the coefficient of "
                f"the term of that name, write {name}."
            )


def _spellings(text: str, columns: list[str], terms: dict[str, list[int]]) -> dict[str, int]:
    """Patterns for the names in `text` as a formula may spell them, with their places."""
    keys = {key: places[0] for key, places in terms.items() if len(places) == 1}
    for place, name in enumerate(columns):
        keys.setdefault(term_key(name), place)
        keys.setdefault(term_key(_spelling(name)), place)
    found = {}
    bare = term_key(text)
    for key, place in keys.items():
        # Without a bracket or a colon, spaces can turn a name into arithmetic, as in "a - b".
        if key in bare and (re.search(r"[(\[:]", key) or key.isidentifier()):
            letters = ["['\"]" if letter == "'" else re.escape(letter) for letter in key]
            found[("" if key.isidentifier() else r"[\s`]*").join(letters)] = place
        elif key in terms and f"{{{key}}}" in bare:
            found[r"[\s`]*".join(map(re.escape, f"{{{key}}}"))] = place
    return found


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
    whole = (n_coefficients,)
    others = [item for item in items if not isinstance(item, str | Mapping | Restriction)]
    is_mixed = len(others) < len(items) and all(np.shape(item) == whole for item in others)
    if single or not others or is_mixed:
        rows = np.zeros((len(items), len(terms)))
        for row, item in zip(rows, items, strict=True):
            if isinstance(item, Restriction):
                row[:] = item.tangent.weights
                continue
            if is_mixed and np.shape(item) == whole:
                row[:n_coefficients] = item
                continue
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
        raise UnknownNameError(f"contrast names {key!r}; the valid names are {_list_valid(terms)}.")
    return terms.index(key)


def _list_valid(names: list[str]) -> str:
    """The many cells of `did` come after its averages."""
    return list_names(sorted(names, key=lambda name: ":period::" in name), 50)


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
