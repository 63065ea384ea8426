"""Several models side by side, laid out by maketables."""

import re
from typing import Any

from .._exceptions import import_optional
from .._inference.borrowing import borrowing_notes
from .._inference.contrasts import INTERCEPT
from .._model.fitted import Fitted
from .._model.table_plugin import TablePlugin
from .pipelines import final_model
from .publication import RegressionTable

# maketables splits the names of fixed effects at plus signs, so it is shown a private character.
_PLUS = "\ue000"
# It also needs a coefficient in each model, so it is shown this one, whose row is then removed.
_NO_COEFFICIENT = "\ue001"


class _Column(TablePlugin):
    """One outcome of one of our models, as maketables is to see it."""

    def __init__(self, model: Any, outcome: int, labels: dict[str, str]) -> None:
        self.model = model
        self.intercept = INTERCEPT
        self._place = outcome
        self._labels = labels
        # maketables would hide the reason for a failure.
        self._coefficients = super().__maketables_coef_table__

    def _clustered(self) -> Fitted:
        return self.model._clustered()

    @property
    def _outcome(self) -> int:
        return self._place

    @property
    def __maketables_coef_table__(self) -> Any:
        table = self._coefficients.copy()
        if self._clustered().moments.fit.has_intercept:
            table.index = [*table.index[:-1], self.intercept]
        return table if len(table) else table.reindex([_NO_COEFFICIENT], fill_value=1)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(name.replace("+", _PLUS) for name in self._effect_rows) or None

    def __maketables_stat__(self, key: str) -> Any:
        names = self._clustered().names
        value = super().__maketables_stat__(key)
        if key == "clustered_by" and value:
            return " and ".join(self._labels.get(name, name) for name in names.groups)
        if key == "weights" and names.weights in self._labels:
            return value.replace(names.weights, self._labels[names.weights], 1)
        return value

    def notes(self, labels: dict[str, str]) -> list[str]:
        """On what is borrowed, for the coefficients that have a label."""
        fitted = self._clustered()
        covariance = fitted.inference.covariance
        shown = fitted.shown
        names = [self.intercept if name == INTERCEPT else name for name in shown.names]
        rows = [j for j, name in enumerate(names) if name in labels]
        if not covariance.blends:
            return []
        texts = [labels[names[j]] for j in rows]
        return [
            note.detail
            for note in borrowing_notes(
                covariance, texts, shown.borrowed[rows], shown.directions[rows]
            )
        ]


def _columns(model: Any, labels: dict[str, str]) -> list[Any]:
    model = final_model(model)
    if not isinstance(model, TablePlugin):
        return [model]
    return [_Column(model, j, labels) for j in range(len(model._clustered().names.outcomes))]


def regression_table(models: Any, **options: Any) -> RegressionTable:
    """Set fitted models side by side, for a paper.

    Parameters
    ----------
    models : list of fitted models
        uvlearn's, pipelines that end in one, and any others that maketables reads. A model with
        several outcomes has a column for each.
    **options
        Those of `maketables.ETable`, such as `keep`, `labels` and `caption`. In `coef_fmt`, the
        token "df" is a test's degrees of freedom. `model_stats` chooses the rows at the foot, from
        "N", "n_clusters", "clustered_by", "weights", "se_type", "r2", "r2_within", "adj_r2",
        "adj_r2_within", "y_mean" and "df_resid".

    Returns
    -------
    RegressionTable
        Its notes say where a test borrows from other clusters.

    Examples
    --------
    >>> import uvlearn
    >>> from causaldata import castle
    >>> states = castle.load_pandas().data
    >>> formula = "l_homicide ~ post | sid + year"
    >>> model = uvlearn.ols(formula, states, groups="sid", time="year")
    >>> table = uvlearn.regression_table([model], labels={"post": "Castle law"})
    >>> table.to_frame().index[0]
    'Castle law'
    """
    maketables = import_optional("maketables", "tables")
    several = isinstance(models, list | tuple | type({}.values()))
    labels = options.get("labels") or {}
    columns = [
        own for model in (models if several else [models]) for own in _columns(model, labels)
    ]
    ours = [column for column in columns if isinstance(column, _Column)]
    intercept = _intercept_of(maketables, [column for column in columns if column not in ours])
    for column in ours:
        column.intercept = intercept
    for key in {"keep", "drop", "order"} & options.keys():
        given = [options[key]] if isinstance(options[key], str) else options[key]
        options[key] = given and [intercept if name == INTERCEPT else name for name in given]
    if ours:
        options["model_stats_labels"] = {
            **TablePlugin.__maketables_stat_labels__,
            **(options.get("model_stats_labels") or {}),
        }
    table = maketables.ETable(columns, **options)

    # maketables guesses from a name's punctuation that it is a level or an interaction. A second
    # table without labels has each row's name, so that ours can be labelled from what they are.
    names = maketables.ETable(columns, **{**options, "labels": {}, "cat_template": ""}).df.index
    template = options.get("cat_template")
    own = _own_labels(
        [column.model for column in ours],
        labels,
        table.DEFAULT_CAT_TEMPLATE if template is None else template,
    )
    own[intercept] = labels.get(intercept, labels.get(INTERCEPT, intercept))
    effect_labels = {**labels, **(options.get("felabels") or {})}
    rows = []
    for (block, label), (_, name) in zip(table.df.index, names, strict=True):
        if block == "fe" and _PLUS in name:
            label = effect_labels.get(name.replace(_PLUS, "+"), name.replace(_PLUS, "+"))
        rows.append((block, own.get(name, label) if block == "coef" else label))
    table.df.index = type(names).from_tuples(rows, names=names.names)
    places = [j for j, (_, name) in enumerate(names) if name != _NO_COEFFICIENT]
    if INTERCEPT not in (options.get("order") or ()):
        places.sort(key=lambda j: (names[j][0] != "coef", names[j] == ("coef", intercept)))
    table.df = table.df.iloc[places]
    shown = {
        name: row[1] for row, (block, name) in zip(rows, names, strict=True) if block == "coef"
    }
    if notes := _notes(columns, shown):
        table.notes = " ".join([table.notes.rstrip(". ") + ".", *notes])
    return RegressionTable(table)


def _notes(columns: list[Any], labels: dict[str, str]) -> list[str]:
    """Each once, with the numbers of the columns that it holds for."""
    found: dict[str, list[str]] = {}
    for number, column in enumerate(columns, 1):
        for note in column.notes(labels) if isinstance(column, _Column) else ():
            found.setdefault(note, []).append(f"({number})")
    return [f"{', '.join(numbers)}: {note}" for note, numbers in found.items()]


def _intercept_of(maketables: Any, others: list[Any]) -> str:
    """The name under which other packages' models have their intercept."""
    if not others:
        return INTERCEPT
    names = set(maketables.ETable(others, labels={}, cat_template="").df.loc["coef"].index)
    return next((name for name in ("Intercept", "const", "_cons") if name in names), INTERCEPT)


def _own_labels(models: list[Any], labels: dict[str, str], template: str) -> dict[str, str]:
    def label_part(text: str, variable: str, level: str | None) -> str:
        if level is None or not template:
            return labels.get(text, text)
        whole = re.fullmatch(r"(-?\d+)(\.0)?", level)
        short = whole[1] if whole else level
        return template.format(
            variable=labels.get(variable, variable), value=level, value_int=short
        )

    found = {}
    for model in models:
        features = model._clustered().names.features
        recipe = getattr(model, "_recipe", None)
        if recipe is None:
            found.update({name: labels.get(name, name) for name in features})
        else:
            coded = features[len(features) - len(recipe["parts"]) :]  # after any cells of `did`
            for name, parts in zip(coded, recipe["parts"], strict=True):
                found[name] = labels.get(name, " × ".join(label_part(*part) for part in parts))
    return found
