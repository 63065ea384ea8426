"""Several models side by side, laid out by maketables."""

import copy
from dataclasses import dataclass
from typing import Any

from .._exceptions import import_optional

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these would be read as part of the \\ before them.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """A publication table. Names, labels, caption and notes are text in every format."""

    _table: Any

    def to_latex(self, **options: Any) -> str:
        """LaTeX source. The options go to maketables' `make`."""
        table = copy.copy(self._table)  # maketables does not escape LaTeX

        def escape(label: Any) -> Any:
            return label.translate(_LATEX) if isinstance(label, str) else label

        table.df = table.df.rename(index=escape, columns=escape).replace(r"\[", "{}[", regex=True)
        table.notes, table.caption = escape(table.notes), escape(table.caption)
        return str(table.make(type="tex", **options))

    def to_html(self) -> str:
        return str(self._table.make(type="gt").as_raw_html())

    def to_frame(self) -> Any:
        """The cells as text, in a pandas DataFrame."""
        return self._table.df.droplevel(0).rename_axis(None)

    def __repr__(self) -> str:
        cells = self.to_frame().map(lambda cell: " ".join(str(cell).split()))
        return f"{cells.to_string()}\n{self._table.notes}"

    def _repr_html_(self) -> str:
        return self.to_html()


def regression_table(models: Any, **options: Any) -> RegressionTable:
    """Set fitted models side by side, for a paper.

    Parameters
    ----------
    models : list of fitted models
    **options
        Those of `maketables.ETable`, such as `keep`, `labels`, `caption` and `coef_fmt`, in
        which the token "df" gives the degrees of freedom.

    Returns
    -------
    table
        With `to_latex()`, `to_html()` and `to_frame()`.
    """
    for model in models if isinstance(models, list | tuple) else [models]:
        if hasattr(type(model), "__maketables_coef_table__"):
            _ = model.__maketables_coef_table__  # maketables would hide the reason for a failure
    return RegressionTable(import_optional("maketables", "tables").ETable(models, **options))
