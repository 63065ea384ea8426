"""The description above a model's table of coefficients."""

from .._covariance.table import METHODS
from .._effects.layout import TOO_MANY_LEVELS
from .._results.tests import Summary, TTestResult
from .fitted import Fitted
from .statistics import Described


def summarise(
    fitted: Fitted, described: Described, tests: TTestResult, confidence_level: float
) -> Summary:
    moments = fitted.moments
    names = fitted.names
    method = METHODS[fitted.choice.cov_type]
    subject = f"{len(names.outcomes):,} outcomes" if names.many_outcomes else names.outcomes[0]
    kind = "clustered" if method.clustered else "heteroskedasticity-robust"
    if fitted.choice.cov_type == "classical":
        kind = "classical"
    lines = [
        f"{described.title} for {subject}, with {kind} standard errors",
        f"Rows: {moments.n_rows:,}",
    ]
    if fitted.n_missing:
        lines[-1] += f" ({fitted.n_missing:,} more dropped for missing values)"
    if method.clustered:
        lines.append(f"Clusters: {_describe_clusters(fitted)}")
    if names.weights is not None:
        lines.append(f"Weights: {fitted.describe_weights()}")
    lines += names.remarks
    if moments.effects is not None:
        absorbed = ", ".join(fitted.effect_names)
        lines.append(f"Absorbed effects: {moments.effects.rank:,} ({absorbed})")
    lines += described.fit_lines
    level = f"{100 * confidence_level:g}%"
    lines += [
        f"Method: {fitted.inference.method}, two-sided tests, {level} intervals",
        method.assumption,
    ]
    if moments.two_way is not None:
        lines[-1] = "Assumes that rows are independent unless they share a cluster of either kind."
    if moments.effects is not None and not moments.effects.exact:
        lines.append(f"No small-sample method is within reach: {TOO_MANY_LEVELS}.")
    return Summary(
        moments.n_rows,
        fitted.n_clusters,
        fitted.per_outcome(described.within),
        fitted.per_outcome(described.overall),
        (*fitted.cautions(), *tests.notes, *described.notes),
        lines + described.further_lines,
        tests,
        confidence_level,
        (*fitted.cautions(), *tests._printed_notes(), *described.notes),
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
