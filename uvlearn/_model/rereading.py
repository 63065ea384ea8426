"""The cells of a fit that kept none, from its data given again."""

import numpy as np

from .._engines.given import Given
from .._fit.choice import Choice
from .._fit.problem import Problem
from .._fit.run import read_problem
from .._inputs import Data
from .._moments.second_read import Need
from .._moments.sums import Moments
from .fitted import Fitted


def with_compressed_rows(fitted: Fitted, data: Data | None, caller: str, call: str) -> Given:
    """`call` shows how to pass the data to the method named `caller`."""
    old = fitted.moments
    if not fitted.is_clustered:
        raise ValueError(
            f'{caller} needs clusters, and cov_type="{fitted.choice.cov_type}" has none. Fit with '
            "groups= and another cov_type."
        )
    if data is None or old.level_coefficients is not None:
        if old.compressed is None and old.design.has_inference:
            raise ValueError(
                f'A fit with cov_type="{fitted.choice.cov_type}" keeps too little for {caller}. '
                f"Pass its data again: model.{caller}({call}, groups=groups)."
            )
        return fitted.given
    extra = Need.COMPRESSED | Need.FITTED_ROWS
    problem = Problem(data, old.fit.has_intercept)
    new = read_problem(problem, Choice("cr0", "clusters"), tests=False, extra=extra).moments
    if not _same_data(old, new):
        raise ValueError(
            "These are not the data of the fit. Pass the same X, y and groups, and the same "
            "sample_weight and absorb if there were any."
        )
    return Given(new, fitted.names, fitted.n_threads)


def _same_data(old: Moments, new: Moments) -> bool:
    if old.fit.coef.shape != new.fit.coef.shape:
        return False
    if not np.array_equal(old.design.free_rows, new.design.free_rows):
        return False
    squares = old.residuals.squares.sum(axis=0)
    slack = 1e-6 * squares + old.fit.rounding
    change = new.residuals.squares * (new.fit.unit / old.fit.unit) ** 2 - old.residuals.squares
    reach = np.outer(np.sqrt(slack) * old.fit.unit, np.hypot.reduce(old.fit.basis, 1, initial=0))
    moved = np.abs(new.fit.coef - old.fit.coef)[:, :-1] > reach[:, :-1]
    return bool((np.abs(change) <= slack).all() and not moved.any())
