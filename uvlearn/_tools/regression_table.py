"""Several models side by side, laid out by maketables."""

import copy
import re
from dataclasses import dataclass
from typing import Any

from .._exceptions import import_optional
from .._inference.contrasts import INTERCEPT
from .._model.table_plugin import TablePlugin

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
# At the start of a row, these would be read as part of the \\ before them.
_LATEX = str.maketrans({**_SPECIAL, "[": "{[}", "]": "{]}", "*": "{*}"})
_LATEX_CELL = str.maketrans(_SPECIAL)
# maketables splits the names of fixed effects at plus signs, so it is shown a private character.
_PLUS = "\ue000"


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """A publication table. Names, labels, cells, caption and notes are text in every format."""

    _table: Any

    def to_latex(self, **options: Any) -> str:
        """LaTeX source. The options go to maketables' `make`."""
        table = copy.copy(self._table)  # maketables does not escape LaTeX

        def escape(label: Any) -> Any:
            return label.translate(_LATEX) if isinstance(label, str) else label

        def escape_cell(cell: Any) -> Any:
            if not isinstance(cell, str):
                return cell
            return re.sub(r"\[|(?<=\n)\*", r"{}\g<0>", cell.translate(_LATEX_CELL))

        table.df = table.df.rename(index=escape, columns=escape).map(escape_cell)
        table.notes = escape(table.notes)
        table.caption = escape(table.caption)
        return str(table.make(type="tex", **options))

    def to_html(self) -> str:
        return str(self._table.make(type="gt").as_raw_html())

    def to_frame(self) -> Any:
        """The cells as text, in a pandas DataFrame."""
        return self._table.df.droplevel(0).rename_axis(None)

    def __repr__(self) -> str:
        cells = self.to_frame().map(lambda cell: " ".join(str(cell).split()))
        caption = f"{self._table.caption}\n" if self._table.caption else ""
        return f"{caption}{cells.to_string()}\n{self._table.notes}"

    def _repr_html_(self) -> str:
        return self.to_html()


class _Shown:
    """One of our models as maketables is to see it."""

    def __init__(self, model: Any, intercept: str) -> None:
        self._model = model
        fitted = model._clustered()
        table = model.__maketables_coef_table__  # maketables would hide the reason for a failure
        if fitted.moments.fit.has_intercept:
            table.index = [*table.index[:-1], intercept]
        self.__maketables_coef_table__ = table
        factors = [name.replace("+", _PLUS) for name in fitted.effect_names]
        self.__maketables_fixef_string__ = "+".join(factors) or None

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("__maketables_"):
            raise AttributeError(name)
        return getattr(self._model, name)


def regression_table(models: Any, **options: Any) -> RegressionTable:
    """Set fitted models side by side, for a paper.

    Parameters
    ----------
    models : list of fitted models
        uvlearn's, and any others that maketables reads.
    **options
        Those of `maketables.ETable`, such as `keep`, `labels`, `caption` and `coef_fmt`, in
        which the token "df" gives the degrees of freedom.

    Returns
    -------
    table
        With `to_latex()`, `to_html()` and `to_frame()`.
    """
    maketables = import_optional("maketables", "tables")
    several = isinstance(models, list | tuple | type({}.values()))
    models = list(models) if several else [models]
    ours = [model for model in models if isinstance(model, TablePlugin)]
    intercept = _intercept_of(maketables, [model for model in models if model not in ours])
    for key in {"keep", "drop", "order"} & options.keys():
        given = [options[key]] if isinstance(options[key], str) else options[key]
        options[key] = given and [intercept if name == INTERCEPT else name for name in given]
    if ours:
        options["model_stats_labels"] = {
            **TablePlugin.__maketables_stat_labels__,
            **(options.get("model_stats_labels") or {}),
        }
    shown = [_Shown(model, intercept) if model in ours else model for model in models]
    table = maketables.ETable(shown, **options)

    # maketables guesses from a name's punctuation that it is a level or an interaction. A second
    # table without labels has each row's name, so that ours can be labelled from what they are.
    names = maketables.ETable(shown, **{**options, "labels": {}, "cat_template": ""}).df.index
    labels = options.get("labels") or {}
    template = options.get("cat_template")
    own = _own_labels(ours, labels, table.DEFAULT_CAT_TEMPLATE if template is None else template)
    own[intercept] = labels.get(intercept, labels.get(INTERCEPT, intercept))
    effect_labels = {**labels, **(options.get("felabels") or {})}
    rows = []
    for (block, label), (_, name) in zip(table.df.index, names, strict=True):
        if block == "fe" and _PLUS in name:
            label = effect_labels.get(name.replace(_PLUS, "+"), name.replace(_PLUS, "+"))
        rows.append((block, own.get(name, label) if block == "coef" else label))
    table.df.index = type(names).from_tuples(rows, names=names.names)
    if INTERCEPT not in (options.get("order") or ()):
        ranks = [(block != "coef", (block, name) == ("coef", intercept)) for block, name in names]
        table.df = table.df.iloc[sorted(range(len(ranks)), key=ranks.__getitem__)]
    return RegressionTable(table)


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
