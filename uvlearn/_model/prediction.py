"""Predictions, with each row's fixed effects where its labels are given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._effects.fitted import Effects
from .._inputs import encode
from .._inputs.block import check_length
from .._inputs.columns import name_columns, split_columns
from .._inputs.labels import look_up
from .._inputs.plain import plain_labels
from .._typing import Array

# The hidden effects are random numbers of size 1, so a sum below this is zero.
IDENTIFIED = 1e-5


@dataclass(frozen=True)
class Predictor:
    coef: Array
    intercept: Array
    effects: Effects | None
    factors: list[str]

    def __call__(self, X: Any, absorb: Any) -> Array:
        values = X @ self.coef.T + self.intercept
        if absorb is None:
            return values
        return values + self.sum_effects(absorb, X.shape[0]).reshape(values.shape)

    def sum_effects(self, absorb: Any, n_rows: int) -> Array:
        """(n, m), with NaN for a level, or a pairing of levels, that the fit does not know."""
        effects, columns = kept_effects(self.effects), split_columns(absorb, n_rows)
        if len(columns) != len(self.factors):
            raise ValueError(
                f"absorb has {len(columns)} column(s), but the fit had {len(self.factors)}: "
                f"{', '.join(map(repr, self.factors))}."
            )
        given = name_columns(absorb, n_rows, "absorb", "")
        if sorted(given) == sorted(self.factors):
            columns = [columns[given.index(name)] for name in self.factors]
        total, hidden = np.zeros((n_rows, len(effects.total_squares))), np.zeros(n_rows)
        for f, column in enumerate(columns):
            labels = encode(column, "absorb")
            check_length("absorb", len(labels.codes), n_rows)
            places = look_up(_comparable(labels.values), _comparable(effects.labels[f]))[
                labels.codes
            ]
            total += effects.values[f].T[places]
            hidden += np.where(places < 0, np.inf, effects.hidden[f][places])
        total[np.abs(hidden) > IDENTIFIED] = np.nan
        return total


def kept_effects(effects: Effects | None) -> Effects:
    if effects is None:
        raise NoEffectsError("This model was fitted without absorb, so it has no fixed effects.")
    if not effects.labels:
        raise NoEffectsError("This model was saved without its fixed effects. Fit it again.")
    return effects


class NoEffectsError(ValueError, AttributeError):
    """Fixed effects were asked of a model that has none."""


def _comparable(labels: Array) -> Array:
    """As a saved model has them, and with dates in one form."""
    labels = plain_labels(labels)
    first = labels[0] if len(labels) else None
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
