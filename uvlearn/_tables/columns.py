"""The final columns of a table: one for each outcome of each model, ours or another package's."""

import re
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from .._estimators.pipelines import final_model
from .._estimators.table_plugin import TablePlugin, coefficient_frame
from .._exceptions import warn
from .._formula.matrices import Part
from .._formula.specification import recipe_of
from .._inference.contrasts import INTERCEPT
from .._model.statistics import look_up_statistic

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

    def values(self, chosen: list[Coefficient]) -> Any:
        """The table with a row for each of these."""
        averages = [term.name for term in chosen if term.place is None]
        table = self.table
        if averages:
            further = coefficient_frame(self.model.t_test(averages), self.place)
            table = type(table)([*table.to_numpy(), *further.to_numpy()], columns=table.columns)
        later = iter(range(len(self.table), len(table)))
        return table.iloc[[next(later) if term.place is None else term.place for term in chosen]]


def split_product(name: str) -> tuple[str, ...]:
    return tuple(sorted(part.strip() for part in _PRODUCT.split(name)))


def spread_models(models: Any) -> list[tuple[int, Any]]:
    """Each model with its place in the list. pyfixest holds several in one object."""
    listed: Any = models if isinstance(models, list | tuple | type({}.values())) else [models]
    if not len(listed):
        raise ValueError("There is no model to put in a table.")
    return [
        (number, final_model(part))
        for number, model in enumerate(listed)
        for part in (model.to_list() if hasattr(model, "to_list") else [model])
    ]


def default_labels(maketables: Any, models: list[Any]) -> dict[str, str]:
    labels = dict(maketables.MTable.DEFAULT_LABELS)
    for model in reversed([model for model in models if not isinstance(model, TablePlugin)]):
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
