"""The description above a model's table of coefficients."""

import numpy as np

from .._covariance.table import METHODS
from .._effects.layout import TOO_MANY_LEVELS
from .._results.student import check_probability
from .._results.tests import Summary
from .._typing import Array
from .fitted import Fitted


def summarise(fitted: Fitted, confidence_level: float) -> Summary:
    check_probability("confidence_level", confidence_level)
    moments = fitted.moments
    names = fitted.names
    method = METHODS[fitted.choice.cov_type]
    subject = f"{len(names.outcomes):,} outcomes" if names.many_outcomes else names.outcomes[0]
    kind = "clustered" if method.clustered else "heteroskedasticity-robust"
    estimator = "Two-stage least squares" if names.endogenous else "Least squares"
    lines = [
        f"{estimator} for {subject}, with {kind} standard errors",
        f"Rows: {moments.n_rows:,}",
    ]
    if fitted.n_missing:
        lines[-1] += f" ({fitted.n_missing:,} more dropped for missing values)"
    if method.clustered:
        lines.append(f"Clusters: {_describe_clusters(fitted)}")
    if names.weights is not None:
        lines.append(f"Weights: {fitted.describe_weights()}")
    lines += names.remarks
    within = fitted.r_squared()
    overall = fitted.overall_r_squared()
    if moments.effects is None:
        lines.append(
            f"{'' if moments.fit.has_intercept else 'Uncentred '}R-squared: {_list(within)}"
        )
    else:
        lines.append(
            f"Absorbed effects: {moments.effects.rank:,} ({', '.join(fitted.effect_names)})"
        )
        if moments.effects.labels:
            lines.append(f"R-squared: {_list(overall)}")
        lines.append(f"Within R-squared: {_list(within)}")
    level = f"{100 * confidence_level:g}%"
    lines += [
        f"Method: {fitted.inference.method}, two-sided tests, {level} intervals",
        method.assumption,
    ]
    if moments.two_way is not None:
        lines[-1] = "Assumes that rows are independent unless they share a cluster of either kind."
    if moments.effects is not None and not moments.effects.exact:
        lines.append(f"No small-sample method is within reach: {TOO_MANY_LEVELS}.")
    tests = fitted.shown_tests(confidence_level)
    return Summary(
        moments.n_rows,
        fitted.n_clusters,
        fitted.per_outcome(within),
        fitted.per_outcome(overall),
        (*fitted.cautions(), *tests.notes),
        lines,
        tests,
        confidence_level,
        (*fitted.cautions(), *tests._printed_notes()),
    )


def _describe_clusters(fitted: Fitted) -> str:
    design = fitted.moments.design
    two_way = fitted.moments.two_way
    if two_way is not None:
        pairs = zip(two_way.counts, fitted.names.groups, strict=False)
        return " and ".join(f"{count:,} by {name}" for count, name in pairs)
    smallest = int(design.rows.min())
    largest = int(design.rows.max())
    (name,) = fitted.names.groups
    clusters = f"{design.n_clusters:,}" + f" by {name}" * (name != "groups")
    if largest == 1:
        return f"{clusters}, of 1 row"
    sizes = f"{smallest:,} to {largest:,}" if smallest < largest else f"{largest:,}"
    return f"{clusters}, of {sizes} rows"


def _list(values: Array) -> str:
    shown = [f"{value:.4f}" for value in np.asarray(values)[:8]]
    return ", ".join([*shown, "..."] if len(values) > 8 else shown)
