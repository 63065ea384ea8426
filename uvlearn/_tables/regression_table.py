"""Several models side by side, laid out by maketables."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from .._estimators.table_plugin import TablePlugin
from .._exceptions import check_flag, import_optional, warn
from .._results.tests import TTestResult
from .._wording import list_names
from .columns import (
    Coefficient,
    Column,
    add_contrasts,
    by_column,
    default_labels,
    other_column,
    own_columns,
    result_columns,
    spread_models,
)
from .foot import MOST_DECIMALS, Statistics, decimals_for, differences, format_row, gather_notes
from .publication import STYLES, RegressionTable
from .rows import choose_rows, gather_coefficients, gather_effects

# The options that are settled here, and not by maketables.
_OURS = ("keep", "drop", "order", "exact_match", "labels", "cat_template", "felabels", "feorder")


class _Shown:
    """A column as maketables is to see it. Its rows and effects have numbers for names."""

    def __init__(
        self, column: Column, table: Any, effects: list[int], outcome: str, statistic: Any
    ) -> None:
        self.__maketables_coef_table__ = table
        self.__maketables_depvar__ = outcome
        self.__maketables_fixef_string__ = "+".join(f"e{place}" for place in effects) or None
        self.__maketables_default_stat_keys__ = column.default_statistics
        self.__maketables_stat__ = statistic


def regression_table(
    models: Any,
    *,
    contrasts: Mapping[str, Any] | None = None,
    simultaneous: bool = False,
    **options: Any,
) -> RegressionTable:
    """Set fitted models side by side, for a paper.

    Parameters
    ----------
    models : list of fitted models
        uvlearn's, pipelines that end in one, and any others that maketables reads. A model with
        several outcomes has a column for each. So has the result of a `t_test`, an `average` or an
        `average_effect`, with its tests as they are. The keys of a dict are the columns' heads.
    contrasts : dict, default=None
        Further rows by their labels, such as {"Total": "a + a:b"}. Each is written as for `t_test`,
        and is filled in for those of uvlearn's models that have its terms.
    simultaneous : bool, default=False
        Whether to adjust the p-values, stars and intervals of each of uvlearn's models for all the
        rows that it shows.
    **options
        Those of `maketables.ETable`, such as `keep`, `labels` and `caption`. In `keep` and `drop`,
        the name of a coefficient or a term selects it, and other text is a regular expression.
        After `did`, "event", "cohort", "period" and "subgroup" select those averages. In
        `coef_fmt`, the token "df" is a test's degrees of freedom. `model_stats` chooses the rows
        at the foot, from "N", "n_clusters", "clustered_by", "weights", "se_type", "r2",
        "r2_within", "adj_r2", "adj_r2_within", "y_mean", "df_resid", "time" and "psd";
        after `did`, "comparison", "anticipation" and "subgroups"; after `poisson` and `logit`,
        "model", "exposure" and "deviance_explained"; and after `iv`, "instruments",
        "first_stage_f", "effective_f", "conditional_f", "overidentification", "endogeneity" and
        "anderson_rubin".

    Returns
    -------
    RegressionTable
        Its notes are those of the tests that it shows, and what else tells its columns apart.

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
    defaults = maketables.ETable
    check_flag("simultaneous", simultaneous)
    if isinstance(models, Mapping):
        options = {"model_heads": [str(head) for head in models], **options}
        models = list(models.values())
    numbered = spread_models(models)
    labels = options.get("labels")
    if labels is None:
        labels = default_labels(maketables, [model for _, model in numbered])
    template = options.get("cat_template")
    template = defaults.DEFAULT_CAT_TEMPLATE if template is None else template
    columns: list[Column] = []
    for number, model in numbered:
        if isinstance(model, TablePlugin):
            columns += own_columns(number, model, labels, template)
        elif isinstance(model, TTestResult):
            columns += result_columns(number, model, labels)
        else:
            columns.append(other_column(maketables, number, model, labels, template))
    add_contrasts(columns, {} if contrasts is None else contrasts)
    cells = gather_coefficients(columns, labels)
    rows, unmatched = choose_rows(cells, options)
    effect_labels = options.get("felabels")
    effect_labels = {
        **labels,
        **(defaults.DEFAULT_FELABELS if effect_labels is None else effect_labels),
    }
    effects, unknown = gather_effects(columns, effect_labels, options.get("feorder"))
    warn(_unknown_options(maketables, options, columns) + unmatched + unknown)

    chosen = [
        {f"r{j}": cells[row][place] for j, row in enumerate(rows) if place in cells[row]}
        for place in range(len(columns))
    ]
    shown = []
    bodies = []
    statistics = Statistics(columns)
    for place, (column, terms) in enumerate(zip(columns, chosen, strict=True)):
        row_labels = [row.label for row in rows if place in cells[row]]
        bodies.append(column.show(list(terms.values()), row_labels, simultaneous))
        # maketables needs a coefficient in each column, so each has a spare one.
        values = bodies[-1].values.set_axis(list(terms))
        values = values.reindex([*terms, "spare"], fill_value=1)
        absorbed = [j for j, places in enumerate(effects.values()) if place in places]
        outcome = labels.get(column.outcome, column.outcome)
        shown.append(_Shown(column, values, absorbed, outcome, partial(statistics.cell, place)))
    passed = _passed_options(options, columns, chosen) | {
        "labels": {},
        "cat_template": "",
        "felabels": {f"e{j}": label for j, label in enumerate(effects)},
        "feorder": [f"e{j}" for j in range(len(effects))],
        "keep": [f"r{j}" for j in range(len(rows))] or ["none"],
        "exact_match": True,
    }
    table = _lay_out(defaults, shown, passed)
    foot = table.df.index[len(rows) :]
    table.df.index = type(foot).from_tuples([*(("coef", row.label) for row in rows), *foot])
    # A result does not know its model's effects, and a dash would say that it had none.
    results = [place for place, column in enumerate(columns) if column.tests is not None]
    table.df.iloc[np.flatnonzero(table.df.index.get_level_values(0) == "fe"), results] = ""
    notes = differences(columns, options.get("model_stats")) + gather_notes(columns, bodies)
    if table.notes is not None and notes:
        table.notes = "\n".join([table.notes.rstrip(". ") + ".", *notes])
    return RegressionTable(table, {name: options[name] for name in STYLES if name in options})


def _unknown_options(maketables: Any, options: dict[str, Any], columns: list[Column]) -> list[str]:
    known = {
        name
        for kind in (maketables.ETable, maketables.MTable)
        for name in inspect.signature(kind).parameters
    }
    statistics = {*maketables.ETable.DEFAULT_STAT_LABELS, *TablePlugin.__maketables_stat_labels__}
    unknown = {
        "regression_table has no option {}, which is ignored.": [
            n for n in options if n not in known
        ],
        "In model_stats, no model has {}.": [
            key
            for key in options.get("model_stats") or ()
            if key not in statistics and all(column.statistic(key) is None for column in columns)
        ],
    }
    return [sentence.format(list_names(names)) for sentence, names in unknown.items() if names]


def _passed_options(
    options: dict[str, Any], columns: list[Column], chosen: list[dict[str, Coefficient]]
) -> dict[str, Any]:
    """With an entry for each column, wherever one was given for each model."""
    passed = {name: value for name, value in options.items() if name not in _OURS}
    passed["model_stats_labels"] = {
        key: label for column in reversed(columns) for key, label in column.statistic_labels.items()
    } | (options.get("model_stats_labels") or {})
    heads = options.get("model_heads")
    if heads is None:
        heads = [column.head for column in columns]
    levels = heads if len(heads) and isinstance(heads[0], list | tuple) else [heads]
    passed["model_heads"] = [by_column("model_heads", level, columns) for level in levels]
    passed["custom_model_stats"] = {
        label: format_row(
            by_column(f"The custom row {label!r}", entries, columns, pads=True),
            options.get("digits"),
            groups_thousands=False,
        )
        for label, entries in (options.get("custom_model_stats") or {}).items()
    }
    passed["custom_stats"] = {}
    for token, entries in (options.get("custom_stats") or {}).items():
        option = f"custom_stats[{token!r}]"
        passed["custom_stats"][token] = found = []
        for values, column, terms in zip(
            by_column(option, entries, columns), columns, chosen, strict=True
        ):
            if len(values) != len(column.table):
                raise ValueError(
                    f"{option} must have one entry for each coefficient of each model."
                )
            found.append(
                [*(np.nan if c.place is None else list(values)[c.place] for c in terms.values()), 1]
            )
    return passed


def cell_formats(estimate: float, stderr: float) -> tuple[str, ...]:
    """Three decimals; or else two digits of a number that they would round to zero."""
    needed = [decimals_for(size) for size in (abs(estimate), stderr)]
    shared = max((count for count in needed if count <= MOST_DECIMALS), default=0)
    return tuple(".1e" if count > MOST_DECIMALS else f".{shared}f" for count in needed)


def _lay_out(make: Any, shown: list[_Shown], options: dict[str, Any]) -> Any:
    """maketables has one format for all cells, so those that need more digits come from others."""

    def with_formats(estimate: str, stderr: str) -> Any:
        text = make.DEFAULT_COEF_FMT.replace("b:.3f", f"b:{estimate}").replace(
            "se:.3f", f"se:{stderr}"
        )
        return make(shown, **options | {"coef_fmt": text, "digits": None})

    if options.get("coef_fmt") is not None:
        return make(shown, **options)
    if options.get("digits") is not None:
        return with_formats(*[f".{max(options['digits'], 0)}f"] * 2)
    usual = cell_formats(1, 1)
    table = with_formats(*usual)
    others = {usual: table.df}
    cells = table.df.astype(object)
    for place, column in enumerate(shown):
        for name, values in column.__maketables_coef_table__.iloc[:-1].iterrows():
            formats = cell_formats(values["b"], values["se"])
            if formats not in others:
                others[formats] = with_formats(*formats).df
            row = int(name[1:])
            cells.iloc[row, place] = others[formats].iloc[row, place]
    table.df = cells
    return table
