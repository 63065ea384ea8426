"""A finished table in each format."""

import copy
import os
import re
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._exceptions import check_option
from .._results.printing import WIDTH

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
        """HTML source, to go into a page."""
        return str(self._table.make(type="gt").as_raw_html())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file that ends in .tex, .html or, for Word, .docx."""
        path = Path(path)
        check_option("The ending of path", path.suffix.lower(), [".tex", ".html", ".docx"])
        if path.suffix.lower() == ".docx":
            self._table.make(type="docx").save(str(path))
        elif path.suffix.lower() == ".tex":
            path.write_text(self.to_latex(), "utf-8")
        else:
            path.write_text(f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.to_html()}', "utf-8")

    def to_frame(self) -> Any:
        """The cells as text, in a pandas DataFrame."""
        return self._table.df.droplevel(0).rename_axis(None)

    def __repr__(self) -> str:
        cells = self.to_frame().map(lambda cell: " ".join(str(cell).split()))
        caption = f"{self._table.caption}\n" if self._table.caption else ""
        return f"{caption}{cells.to_string()}\n{textwrap.fill(self._table.notes, WIDTH)}"

    def _repr_html_(self) -> str:
        return self.to_html()
