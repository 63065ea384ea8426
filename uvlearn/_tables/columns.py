"""The final columns of a table: one for each outcome of each model, ours or another package's."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._estimators.pipelines import final_model
from .._estimators.table_plugin import TablePlugin, coefficient_frame
from .._exceptions import warn
from .._formula.matrices import Part
from .._formula.specification import recipe_of
from .._inference.contrasts import INTERCEPT
from .._kernels.inference import Flaw
from .._model.statistics import look_up_statistic
from .._results.printing import Tabular
from .._results.tests import Summary, TTestResult
from .._wording import list_names

_OURS = (TablePlugin, TTestResult)
INTERCEPTS = (INTERCEPT, "Intercept", "const", "_cons")
# A colon between two factors, and not in i()'s "::" or inside brackets.
_PRODUCT = re.compile(r"(?<!:):(?!:)(?![^([]*[)\]])")


class Coefficient(NamedTuple):
    name: str
    factors: tuple[str, ...]  # in order of their names, so that a:b and b:a are one
    label: str
    terms: tuple[str, ...] = ()  # other names that select it
    is_intercept: bool = False
    place: int | None = None  # in the column's table; None for an average that must be asked for
    contrast: Any = None  # of a row that the user has added

    @property
    def written(self) -> Any:
        return self.name if self.contrast is None else self.contrast


@dataclass
class Column:
    number: int  # of its model, among those given
    outcome: str
    coefficients: list[Coefficient]
    table: Any
    effects: list[str]
    statistic: Any  # a function of the key
    default_statistics: list[str]
    model: Any = None  # one of ours
    place: int = 0  # among that model's outcomes
    head: str = ""
    statistic_labels: dict[str, str] = field(default_factory=dict)
    tests: TTestResult | None = None  # where the column is a result, and not a model

    def show(self, chosen: list[Coefficient], labels: list[str], simultaneous: bool) -> "Body":
        if self.model is None or not chosen:
            places = [term.place for term in chosen]
            names = dict(zip(places, labels, strict=True))
            tests = self.tests and replace(
                self.tests, names=tuple(names.get(j, "") for j in range(len(self.table)))
            )
            return Body(self.table.iloc[places], tests if chosen else None)
        model = self.model._tested()
        published = np.flatnonzero(model.fitted.shown.problems[self.place] < Flaw.COLLINEAR)
        contrasts = [
            term.written if term.place is None else int(published[term.place]) for term in chosen
        ]
        tests = model.labelled_tests(contrasts, labels)._of_outcome(self.place)
        tests = tests._adjusted() if simultaneous else tests
        return Body(coefficient_frame(tests, 0), tests)


class Body(NamedTuple):
    """What a column shows beside its rows."""

    values: Any
    tests: TTestResult | None  # under the rows' labels; one that is not shown has none


def add_contrasts(columns: list[Column], contrasts: Any) -> None:
    """A further row in each of our models that has the terms."""
    if not isinstance(contrasts, Mapping):
        raise TypeError('contrasts must be a dict from labels, such as {"Total": "a + a:b"}.')
    ours = [column for column in columns if column.model is not None]
    if contrasts and not ours:
        raise ValueError("contrasts needs one of uvlearn's fitted models among the models.")
    for label, contrast in contrasts.items():
        if isinstance(contrast, int):
            contrast = {contrast: 1}
        able = [column for column in ours if column.model._tested().has_terms([contrast])]
        for column in able or ours:  # where none has the terms, this raises the reason
            names = column.model._tested().fitted.tangents([contrast])[0].names
            if len(names) > 1:
                raise ValueError(
                    f"The contrast {label!r} has {len(names)} tests, {list_names(names)}. Give "
                    "each its own label."
                )
            text = str(label)
            column.coefficients.append(Coefficient(text, (text,), text, contrast=contrast))


def result_columns(number: int, tests: TTestResult, labels: dict[str, str]) -> list[Column]:
    """A column of its tests for each outcome, as they are."""
    coefficients = [
        Coefficient(
            name,
            split_product(name),
            labels.get(name, name.replace("::", "=")),
            (name.partition("::")[0],),
            name == INTERCEPT,
            place,
        )
        for place, name in enumerate(tests.names)
    ]
    return [
        Column(
            number,
            outcome,
            list(coefficients),
            coefficient_frame(tests, place),
            [],
            {"se_type": tests._method}.get,
            ["se_type"],
            statistic_labels=TablePlugin.__maketables_stat_labels__,
            tests=tests._of_outcome(place),
        )
        for place, outcome in enumerate(tests._outcomes or [""])
    ]


def split_product(name: str) -> tuple[str, ...]:
    return tuple(sorted(part.strip() for part in _PRODUCT.split(name)))


def spread_models(models: Any) -> list[tuple[int, Any]]:
    """Each model with its place in the list. pyfixest holds several in one object."""
    listed: Any = models if isinstance(models, list | tuple | type({}.values())) else [models]
    if not len(listed):
        raise ValueError("There is no model to put in a table.")
    listed = [model._tests if isinstance(model, Summary) else model for model in listed]
    for model in listed:
        if isinstance(model, Tabular) and not isinstance(model, TTestResult):
            raise TypeError(
                f"A {type(model).__name__} makes no column: that takes a fitted model, or the "
                "result of a t_test. Put its numbers at the foot, with custom_model_stats."
            )
    return [
        (number, final_model(part))
        for number, model in enumerate(listed)
        for part in (model.to_list() if hasattr(model, "to_list") else [model])
    ]


def default_labels(maketables: Any, models: list[Any]) -> dict[str, str]:
    labels = dict(maketables.MTable.DEFAULT_LABELS)
    for model in reversed([model for model in models if not isinstance(model, _OURS)]):
        labels |= _ask(maketables.get_extractor(model), "var_labels", model) or {}
    return {name: label for name, label in labels.items() if label}


def _ask(extractor: Any, question: str, model: Any) -> Any:
    """Some of an extractor's methods are optional."""
    return getattr(extractor, question)(model) if hasattr(extractor, question) else None


def other_column(
    maketables: Any, number: int, model: Any, labels: dict[str, str], template: str
) -> Column:
    extractor = maketables.get_extractor(model)
    table = extractor.coef_table(model)

    def rows(**options: Any) -> list[str]:
        return (
            list(maketables.ETable([model], **options).df.loc["coef"].index) if len(table) else []
        )

    named = rows(labels={}, cat_template="")
    labelled = dict(zip(named, rows(labels=labels, cat_template=template), strict=True))
    coefficients = [
        Coefficient(
            name,
            split_product(name),
            labelled[name],
            (re.sub(r"\[[^]]*\]", "", name),),
            name in INTERCEPTS[1:],
            place,
        )
        for place, name in enumerate(table.index)
    ]
    effects = re.split(r"\s*\+\s*", (extractor.fixef_string(model) or "").strip())
    usual = _ask(extractor, "default_stat_keys", model)

    def statistic(key: str) -> Any:
        if key == "se_type":
            return maketables.ETable([model], model_stats=[key]).df.iloc[-1, 0]
        return extractor.stat(model, key)

    return Column(
        number,
        extractor.depvar(model),
        coefficients,
        table,
        [name for name in effects if name not in ("", "0")],
        statistic,
        maketables.ETable.DEFAULT_MODEL_STATS if usual is None else usual,
        head=_ask(extractor, "sample_split", model) or "",
        statistic_labels=_ask(extractor, "stat_labels", model) or {},
    )


def own_columns(number: int, model: Any, labels: dict[str, str], template: str) -> list[Column]:
    fitted = model._tested().fitted
    names = fitted.names
    recipe = recipe_of(model._model.specification)
    parts = [] if recipe is None else recipe.parts
    coded = names.features[len(names.features) - len(parts) :]  # after any cells of `did`
    parts_of: dict[str, list[Part]] = dict(zip(coded, parts, strict=True))
    terms_of: dict[str, tuple[str, ...]] = {}
    for term, places in names.terms.items():
        for name in (names.features[j] for j in places):
            terms_of[name] = (*terms_of.get(name, ()), term)
    averages = [name for name in names.aliases if name not in (names.shown or ())]
    for name in averages:
        kind, _, level = name.partition("::")
        parts_of[name] = [(name, kind, level)]
        terms_of[name] = (kind,) if kind in ("event", "cohort", "period") else (kind, "subgroup")

    def describe(name: str, place: int | None, is_intercept: bool = False) -> Coefficient:
        parts = parts_of.get(name) or [(name, name, None)]
        label = " × ".join(_label_part(part, labels, template) for part in parts)
        if recipe is None and name not in labels:  # the name that a pipeline's last step has
            label = next((labels[term] for term in terms_of.get(name, ()) if term in labels), label)
        factors = tuple(sorted(text for text, _, _ in parts))
        return Coefficient(name, factors, label, terms_of.get(name, ()), is_intercept, place)

    columns = []
    for place, outcome in enumerate(names.outcomes):
        table = model._table_coefficients(place)
        last = len(table) - 1 if fitted.moments.fit.has_intercept else None
        coefficients = [describe(name, j, j == last) for j, name in enumerate(table.index)]
        coefficients += [describe(name, None) for name in averages]
        found, usual = model._table_statistics(place)
        if "clustered_by" in found:
            found["clustered_by"] = " and ".join(labels.get(name, name) for name in names.groups)
        if names.weights in labels:
            found["weights"] = found["weights"].replace(names.weights, labels[names.weights], 1)
        column = Column(
            number,
            outcome,
            coefficients,
            table,
            model._effect_rows,
            partial(look_up_statistic, found),
            usual,
        )
        column.model = model
        column.place = place
        column.statistic_labels = TablePlugin.__maketables_stat_labels__
        columns.append(column)
    return columns


def _label_part(part: Part, labels: dict[str, str], template: str) -> str:
    text, variable, level = part
    if level is None or not template or text in labels:
        return labels.get(text, text)
    whole = re.fullmatch(r"(-?\d+)(\.0)?", level)
    short = whole[1] if whole else level
    return template.format(variable=labels.get(variable, variable), value=level, value_int=short)


def by_column(option: str, entries: Any, columns: list[Column], pads: bool = False) -> list[Any]:
    """Entries are given for each column, or for each model."""
    entries = list(entries)
    n_models = columns[-1].number + 1
    if len(entries) == len(columns):
        return entries
    if len(entries) == n_models:
        return [entries[column.number] for column in columns]
    mismatch = (
        f"{option} has {len(entries)} entries. Give one for each of the {n_models} models, or for "
        f"each of the {len(columns)} columns."
    )
    if not pads:
        raise ValueError(mismatch)
    warn([f"{mismatch} They now fill the columns from the left."])
    return [*entries, *[""] * len(columns)][: len(columns)]
