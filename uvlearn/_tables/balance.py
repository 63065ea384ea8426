"""A paper's first table: summary statistics, or the balance between arms."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._estimators.formula import FormulaOLS
from .._exceptions import InferenceWarning, import_optional, warn
from .._formula.frames import Frame, simplify, take
from .._inference.borrowing import HOLDS
from .._model.model import Model
from .._results.tests import TTestResult
from .._typing import Array, CovType, Dof, WeightType
from .foot import MISSING, MOST_DECIMALS, decimals_for
from .publication import RegressionTable

MOST_ARMS = 12
MOST_CATEGORIES = 50
LARGE = 100  # a row whose spreads are all above this has no decimals
_OUTCOME = "_variable"


class Described(NamedTuple):
    """One variable, on its own complete rows."""

    means: list[float]  # for each arm
    deviations: list[float]
    extremes: tuple[float, float]
    n_rows: int
    tests: TTestResult | None  # of each arm against the first
    notes: list[str]


def balance_table(
    data: Any,
    variables: str | Sequence[str],
    *,
    treatment: str | None = None,
    groups: Any = None,
    absorb: Any = None,
    weights: Any = None,
    weight_type: WeightType = "precision",
    time: Any = None,
    cov_type: CovType = "auto",
    dof: Dof = "auto",
    digits: int | None = None,
    labels: Mapping[Any, str] | None = None,
    caption: str | None = None,
) -> RegressionTable:
    """Describe variables, and test how each differs between the arms of a treatment.

    Parameters
    ----------
    data : pandas or polars DataFrame
    variables : list of str
        Columns. Each is described on its own complete rows. Text has a row for each category.
    treatment : str, default=None
        The column of the arms. Each is compared with the first, in sorted or categorical order.
        Without it, the table has the mean, the standard deviation, the extremes and the count.
    groups, absorb, weights, weight_type, time, cov_type, dof
        As in `ols`, which regresses each variable on the arms. The means and standard deviations
        are weighted, but only the differences are adjusted for `absorb`.
    digits : int, default=None
        The decimals. None is three, or more or none for a row of very small or large numbers.
    labels : dict, default=None
        Other names for the variables and the arms.
    caption : str, default=None

    Returns
    -------
    RegressionTable

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data.query("year == 2007")
    >>> table = uvlearn.balance_table(states, ["poverty", "unemployrt"], treatment="post")
    >>> list(table.to_frame().columns)
    ['post = 0', 'post = 1', 'Difference', 'p', 'N']
    """
    maketables = import_optional("maketables", "tables")
    pandas = import_optional("pandas", "tables")
    labels = dict(labels or {})
    frame = Frame(data)
    arms, codes = _read_arms(frame, treatment)
    heads = [labels.get(arm, f"{labels.get(treatment, treatment)} = {arm}") for arm in arms]
    estimator = FormulaOLS(
        groups=groups,
        absorb=absorb,
        weights=weights,
        weight_type=weight_type,
        time=time,
        cov_type=cov_type,
        dof=dof,
    )
    rows = []
    notes: dict[str, list[str]] = {}
    methods: dict[str, list[str]] = {}
    for label, values in _read_variables(frame, variables, labels):
        found = _describe(estimator, frame, label, values, codes, heads)
        rows.append((label, _cells(found, digits, heads)))
        for note in found.notes:
            notes.setdefault(note, []).append(label)
        if found.tests is not None:
            methods.setdefault(found.tests._method, []).append(label)

    cells = pandas.DataFrame([row for _, row in rows], columns=_headings(heads))
    cells.index = pandas.MultiIndex.from_tuples([("coef", label) for label, _ in rows])
    lines = [_legend(estimator, labels)] if heads else []
    lines += [f"Weights: {labels.get(weights, weights)}."] if isinstance(weights, str) else []
    for note, names in ({f"Tests by {m}.": names for m, names in methods.items()} | notes).items():
        lines.append(note if len(names) == len(rows) else f"{', '.join(names)}: {note}")
    table = maketables.MTable(cells, notes="\n".join(lines), caption=caption, rgroup_display=False)
    return RegressionTable(table)


def _read_arms(frame: Frame, treatment: str | None) -> tuple[list[Any], Array]:
    """The arms, and each row's place among them, or NaN."""
    if treatment is None:
        return [], np.zeros(frame.n_rows)
    arms, codes = _categories(simplify(frame.column(treatment, "treatment is")))
    if not 2 <= len(arms) <= MOST_ARMS:
        raise ValueError(
            f"treatment must have 2 to {MOST_ARMS} arms, and {treatment!r} has {len(arms):,}. For "
            "a dose, cut it into arms, or regress each variable on it with ols."
        )
    return arms, codes


def _categories(column: Any) -> tuple[list[Any], Array]:
    codes, found = column.factorize(sort=True)
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in found.tolist()]
    return whole, np.where(codes < 0, np.nan, codes)


def _read_variables(
    frame: Frame, variables: Any, labels: dict[Any, str]
) -> list[tuple[str, Array]]:
    names = [variables] if isinstance(variables, str) else list(variables)
    if not names:
        raise ValueError("variables is empty. Name one or more columns.")
    found = []
    for name in names:
        column = simplify(frame.column(name, "variables has"))
        label = labels.get(name, name)
        if column.dtype.kind in "biuf":
            found.append((label, column.to_numpy(float, na_value=np.nan)))
            continue
        levels, codes = _categories(column)
        if column.dtype.kind in "mM" or not 0 < len(levels) <= MOST_CATEGORIES:
            raise ValueError(
                f"{name!r} is neither numbers nor 1 to {MOST_CATEGORIES} categories. Turn it into "
                "one of those."
            )
        for place, level in enumerate(levels):
            shares = np.where(np.isnan(codes), np.nan, codes == place)
            found.append((f"{label} = {labels.get(level, level)}", shares))
    return found


def _describe(
    estimator: FormulaOLS, frame: Frame, label: str, values: Array, codes: Array, heads: list[str]
) -> Described:
    if np.isinf(values).any():
        raise ValueError(f"{label!r} has infinite values. Make them missing, or drop those rows.")
    if np.isnan(values + codes).all():
        blank = [np.nan] * max(len(heads), 1)
        return Described(blank, blank, (np.nan, np.nan), 0, None, ["No row is complete."])
    terms = [f"_arm{place}" for place in range(1, len(heads))]
    columns = {
        term: np.where(np.isnan(codes), np.nan, codes == j) for j, term in enumerate(terms, 1)
    }
    for name, column in (columns | {_OUTCOME: values}).items():
        frame = frame.with_column(name, column)
        frame.names = [*frame.names, name]
    estimator.set_params(formula=f"{_OUTCOME} ~ {' + '.join(terms) or 1}")
    options = estimator._options()
    specification, problem = estimator._specify().prepare(
        estimator._request(frame, {}), {}, options
    )

    block = problem.data.block
    values, codes = take(values, problem.rows), take(codes, problem.rows)
    mass = np.ones(len(values)) if block.weights is None else block.weights
    copies = (mass > 0) * (1 if block.counts is None else block.counts)
    arms = [(codes == place) & (mass > 0) for place in range(max(len(heads), 1))]
    means, deviations = zip(*(_moments(values[a], mass[a], copies[a]) for a in arms), strict=True)
    extremes = values[mass > 0].min(), values[mass > 0].max()
    found = Described(list(means), list(deviations), extremes, int(copies.sum()), None, [])
    if not heads:
        return found
    if np.isnan(means[0]):
        return found._replace(
            notes=[f"No row with {heads[0]} is complete, so nothing is compared."]
        )
    if extremes[0] == extremes[1]:
        return found._replace(notes=["It does not vary, so there is nothing to test."])
    problem = replace(problem, data=problem.data.named(outcomes=[label], features=heads[1:]))
    model = Model(specification, options.fit(problem))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)
        tests = model.t_test([{place: 1} for place in range(len(terms))], 0.0, "two-sided", False)
    doubts = model.fitted.cautions() + model.fitted.inference.warnings(model.fitted.coefficients)
    warn(f"{label}: {doubt}" for doubt in doubts)
    notes = [*model.fitted.cautions(), *tests._printed_notes()]
    return found._replace(tests=tests, notes=[note for note in notes if HOLDS not in note])


def _moments(values: Array, mass: Array, copies: Array) -> tuple[float, float]:
    count = copies.sum()
    if not count:
        return np.nan, np.nan
    mean = np.average(values, weights=mass)
    spread = np.average((values - mean) ** 2, weights=mass)
    return mean, np.sqrt(spread * count / (count - 1)) if count > 1 else np.nan


def _headings(heads: list[str]) -> list[str]:
    if not heads:
        return ["Mean", "S.d.", "Min.", "Max.", "N"]
    suffixes = [""] if len(heads) == 2 else [f", {head}" for head in heads[1:]]
    return [*heads, *[title + end for end in suffixes for title in ("Difference", "p")], "N"]


def _cells(found: Described, digits: int | None, heads: list[str]) -> list[str]:
    tests = found.tests
    blank = np.full(max(len(heads) - 1, 0), np.nan)
    estimates, errors, pvalues = (
        (blank, blank, blank) if tests is None else (tests.estimate, tests.stderr, tests.pvalue)
    )
    if digits is None:
        sizes = [*found.deviations, *errors]
        digits = min(max(map(decimals_for, sizes)), MOST_DECIMALS)
        digits = 0 if all(size >= LARGE for size in sizes) else digits

    def number(value: float) -> str:
        return MISSING if np.isnan(value) else f"{value:z,.{max(digits, 0)}f}"

    def pair(value: float, spread: float) -> str:
        return MISSING if np.isnan(value) else f"{number(value)} \n ({number(spread)})"

    if not heads:
        return [
            *map(number, (*found.means, *found.deviations, *found.extremes)),
            f"{found.n_rows:,}",
        ]
    cells = list(map(pair, found.means, found.deviations))
    for estimate, error, pvalue in zip(estimates, errors, pvalues, strict=True):
        shown = "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"
        cells += [pair(estimate, error), MISSING if np.isnan(pvalue) else shown]
    return [*cells, f"{found.n_rows:,}"]


def _legend(estimator: FormulaOLS, labels: dict[Any, str]) -> str:
    text = (
        "Means with standard deviations, and differences from the first arm with standard errors."
    )
    for start, given in (("Clustered by", estimator.groups), ("Adjusted for", estimator.absorb)):
        names = [given] if isinstance(given, str) else given
        if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
            text += f" {start} {' and '.join(str(labels.get(name, name)) for name in names)}."
    return text
