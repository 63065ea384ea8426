"""Predictions, with each row's fixed effects where its labels are given."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch

from .._effects.fitted import IDENTIFIED, Effects
from .._exceptions import warn
from .._inference.contrasts import Contrasts
from .._inputs import encode
from .._inputs.block import check_length
from .._inputs.columns import name_columns, split_columns
from .._inputs.labels import look_up
from .._inputs.plain import plain_labels
from .._linalg.tables import dense
from .._typing import Array
from .._wording import list_names
from .fitted import Fitted

# Their covariance matrix is formed along with their standard errors.
ROWS_AT_ONCE = 128
REDUNDANCY_ROUNDING = 1e-6

# For each absorbed term, each row's place among its levels, or −1; and the row's loading.
Terms = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Predictor:
    coef: Array
    intercept: Array
    effects: Effects | None
    factors: list[str]
    fills_unknown: bool = False  # whether an effect that the fit does not know is the mean one
    redundancies: Array | None = None  # as in `Fit`, for a warning
    dropped: list[str] = field(default_factory=list)

    def __call__(self, X: Any, absorb: Any) -> Array:
        values = X @ self.coef.T + self.intercept
        if not len(values):
            return values
        terms = None if absorb is None else self._locate(absorb, X.shape[0])
        if self.redundancies is not None:
            warn(self._doubts(X, self.redundancies, terms))
        return values if terms is None else values + self._sum_effects(terms).reshape(values.shape)

    def explained(self, absorb: Any, n_rows: int) -> Array:
        """(n, p): what the rows' effects explain of each feature."""
        tables = kept_effects(self.effects).of_features
        if tables is None:
            raise NoEffectsError("This model was saved without all that this needs. Fit it again.")
        return _add_up(self._locate(absorb, n_rows), tables)

    def _doubts(self, X: Any, redundancies: Array, terms: Terms | None) -> list[str]:
        """Of the rows in which a dropped column is not what it was in all rows of the fit."""
        gaps = X @ redundancies[:, :-1].T + redundancies[:, -1]
        sizes = abs(X) @ np.abs(redundancies[:, :-1].T) + np.abs(redundancies[:, -1])
        if self.effects is not None:
            if terms is None or self.effects.of_features is None:
                return []
            leftovers = [redundancies[:, :-1] @ part for part in self.effects.of_features]
            gaps -= _add_up(terms, leftovers)
            gaps[np.min([levels for levels, _ in terms], axis=0) < 0] = 0
            sizes += sum(np.abs(part).max(axis=1) for part in leftovers)
        odd = np.abs(gaps) > REDUNDANCY_ROUNDING * sizes
        if not odd.any():
            return []
        dropped = [self.dropped[j] for j in np.flatnonzero(odd.any(axis=0))]
        return [
            f"The prediction for {np.count_nonzero(odd.any(axis=1)):,} of {len(odd):,} rows "
            f"depends on which collinear column the fit dropped, which was {list_names(dropped)}. "
            "The fit saw no such combination of columns, as with a new category, and takes the "
            "coefficient as 0. Drop those rows, or fit on data that have some."
        ]

    def _locate(self, absorb: Any, n_rows: int) -> Terms:
        effects = kept_effects(self.effects)
        columns = split_columns(absorb, n_rows)
        if len(columns) != len(self.factors):
            raise ValueError(
                f"absorb has {len(columns)} column(s), but the fit had {len(self.factors)}: "
                f"{', '.join(map(repr, self.factors))}."
            )
        given = name_columns(absorb, n_rows, "absorb", "")
        if sorted(given) == sorted(self.factors):
            columns = [columns[given.index(name)] for name in self.factors]
        places = []
        for column, known in zip(columns, effects.labels, strict=False):
            places.append(find_levels(column, known))
            check_length("absorb", len(places[-1]), n_rows)
        loadings = [np.ones(n_rows)] * len(places)
        for basis in effects.slopes:
            places.append(places[basis.factor])
            variables = getattr(absorb, "slopes", {}).get(self.factors[basis.factor])
            if variables is None:
                raise ValueError("This model has slopes by level. Predict from a data frame.")
            loadings.append(basis.loadings(places[-1], variables))

        return list(zip(places, loadings, strict=True))

    def _sum_effects(self, terms: Terms) -> Array:
        """(n, m), with NaN for a level, or a pairing of levels, that the fit does not know."""
        effects = kept_effects(self.effects)
        total = _add_up(terms, effects.values)
        hidden = _add_up(terms, [part[None] for part in effects.hidden])[:, 0]
        unseen = np.min([levels for levels, _ in terms], axis=0) < 0
        unconnected = ~unseen & (np.abs(hidden) > IDENTIFIED)
        if self.fills_unknown:
            total[unconnected] = 0
        else:
            total[unseen | unconnected] = np.nan
        return total


def _add_up(terms: Terms, tables: list[Array]) -> Array:
    """(n, _): each row's sum over the terms, from their (_, L) tables. A new level adds nothing."""
    total = np.zeros((len(terms[0][0]), len(tables[0])))
    for (levels, loading), table in zip(terms, tables, strict=True):
        total += np.where(levels < 0, 0, loading)[:, None] * table.T[levels]
    return total


def make_predictor(fitted: Fitted, coef: Array, intercept: Any, fills_unknown: bool) -> Predictor:
    fit = fitted.moments.fit
    names = fitted.names
    dropped = [names.features[j] for j in np.flatnonzero(~fit.kept[:-1])]
    effects = fitted.moments.effects
    return Predictor(
        coef, intercept, effects, names.absorb, fills_unknown, fit.redundancies, dropped
    )


def standard_errors(fitted: Fitted, X: Any) -> Array:
    """Of each row's fitted mean, in the shape of the predictions. A row of NaN gives NaN."""
    if fitted.names.absorb:
        raise ValueError(
            "return_std needs the error of every term, and that of an absorbed effect is unknown. "
            "Fit those effects as columns, as with C(year) in a formula. That does not help for "
            "the clusters' own effects, whose error no method shows: for those, test a difference "
            "with t_test or average_effect."
        )
    inference = fitted.inference
    fit = inference.fit
    stderr = np.full((len(fit.unit), X.shape[0]), np.nan)
    problems = np.zeros(stderr.shape, np.int8)
    X = X.tocsr() if sparse.issparse(X) else X
    unidentified = 0
    for start in range(0, X.shape[0], ROWS_AT_ONCE):
        part = dense(X[start : start + ROWS_AT_ONCE])
        weights = np.column_stack([part, np.full(len(part), float(fit.has_intercept))])
        stderr[:, start + np.flatnonzero(~weights.any(axis=1))] = 0
        usable = np.isfinite(weights).all(axis=1) & weights.any(axis=1)
        estimable = fit.is_estimable(weights)
        unidentified += int(np.count_nonzero(usable & ~estimable))
        rows = np.flatnonzero(usable & estimable)
        if len(rows):
            found = inference.examine(Contrasts([], weights[rows]))
            stderr[:, start + rows] = found.stderr
            problems[:, start + rows] = found.problems
    rows = np.flatnonzero(problems.any(axis=0))
    messages = inference.explain([f"row {row}" for row in rows], problems[:, rows])
    if unidentified:
        messages.append(
            f"No standard error for {unidentified:,} rows: their means depend on which collinear "
            "column was dropped. Predict only combinations of the kind that the fit saw."
        )
    warn(messages)
    return fitted.per_outcome(stderr).T


def find_levels(column: Any, known: Array) -> Array:
    """The place of each row's label among the known ones, or −1."""
    labels = encode(column, "absorb")
    return look_up(_comparable(labels.values), _comparable(known))[labels.codes]


def describe_effects(effects: Effects, factor: int, per_outcome: Callable[[Array], Any]) -> Bunch:
    """A factor's `labels` and `effects`. With `slopes`, those are the effects where all are 0."""
    values = effects.values[factor].copy()
    slopes: dict[str, Array] = {}
    first_slope = len(effects.values) - len(effects.slopes)
    for basis, coef in zip(effects.slopes, effects.values[first_slope:], strict=True):
        if basis.factor == factor:
            values -= coef * (basis.weights * basis.centres).sum(axis=1)
            for variable, weights in zip(basis.variables, basis.weights.T, strict=True):
                slopes[variable] = slopes.get(variable, 0) + coef * weights
    found = Bunch(labels=effects.labels[factor].copy(), effects=per_outcome(values))
    if slopes:
        found.slopes = {variable: per_outcome(slope) for variable, slope in slopes.items()}
    return found


def kept_effects(effects: Effects | None) -> Effects:
    if effects is None:
        raise NoEffectsError("This model was fitted without fixed effects.")
    if not effects.labels:
        raise NoEffectsError("This model was saved without its fixed effects. Fit it again.")
    return effects


class NoEffectsError(ValueError, AttributeError):
    """Fixed effects were asked of a model that has none."""


def _comparable(labels: Array) -> Array:
    """As a saved model has them, and with dates in one form."""
    labels = plain_labels(labels)
    first = labels[0] if len(labels) else None
    if isinstance(first, tuple):
        return np.fromiter(map(_with_midnights, labels), object, len(labels))
    if (
        labels.dtype == object
        and hasattr(first, "toordinal")
        and not getattr(first, "tzinfo", None)
    ):
        try:
            return labels.astype("datetime64[us]")
        except (TypeError, ValueError):
            return labels
    return labels


def _with_midnights(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_with_midnights, label))
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label
