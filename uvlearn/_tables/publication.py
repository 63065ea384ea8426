"""A finished table in each format."""

import copy
import os
import re
import textwrap
from dataclasses import dataclass
from itertools import count, groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._exceptions import check_option, import_optional
from .._results.printing import WIDTH
from .latex import escape, escape_cell, spell_symbols

if TYPE_CHECKING:
    import pandas

STYLES = ("tex_style", "gt_style", "docx_style")
_KEPT = ("notes", "caption", "tab_label", "rgroup_sep", "rgroup_display")
# great-tables reads {{...}} as units, and takes a heading's text as its id. So it is shown private
# characters for those braces, and a number of its own after each heading.
_BRACES = {"{{": "\ue000", "}}": "\ue001"}
_NUMBER = "\ue002{}\ue002"


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """A publication table. Names, labels, cells, caption and notes are text in every format."""

    _table: Any
    _styles: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Plain values, which any version of pandas and maketables can take."""
        table = self._table
        options = {name: getattr(table, name) for name in _KEPT}
        return {"cells": table.df.to_dict("tight"), "options": options, "styles": self._styles}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Before format 4, maketables' own object was stored."""
        if "cells" in state:
            cells = import_optional("pandas", "tables").DataFrame.from_dict(state["cells"], "tight")
            table = import_optional("maketables", "tables").MTable(cells, **state["options"])
            state = {"_table": table, "_styles": state["styles"]}
        vars(self).update(state)

    def _make(self, table: Any, kind: str, **options: Any) -> Any:
        name = f"{kind}_style"
        style = ((self._styles or {}).get(name) or {}) | (options.pop(name, None) or {})
        return table.make(type=kind, **{name: style}, **options)

    def to_latex(self, **options: Any) -> str:
        """LaTeX source. The options go to maketables' `make`."""
        table = copy.copy(self._table)  # maketables does not escape LaTeX
        table.df = table.df.rename(index=escape, columns=escape).map(escape_cell)
        table.notes = escape(table.notes and table.notes.strip())
        table.caption = escape(table.caption and " ".join(table.caption.split()))
        return spell_symbols(str(self._make(table, "tex", **options)))

    def to_html(self) -> str:
        """HTML source, to go into a page."""

        def hide(text: Any) -> Any:
            for braces, mark in _BRACES.items() if isinstance(text, str) else ():
                text = text.replace(braces, mark)
            return text

        table = copy.copy(self._table)
        table.df = table.df.rename(index=hide, columns=hide).map(hide)
        table.notes = hide(table.notes or "")
        table.caption = hide(table.caption)
        heads = table.df.columns
        if heads.nlevels > 1:
            numbers = count()
            levels = [
                [
                    heading
                    for text, run in groupby(heads.get_level_values(level))
                    for heading in [text and f"{text}{_NUMBER.format(next(numbers))}"]
                    * len(list(run))
                ]
                for level in range(heads.nlevels)
            ]
            table.df.columns = type(heads).from_arrays(levels)
        source = re.sub(_NUMBER.format(r"\d+"), "", self._make(table, "gt").as_raw_html())
        return source.translate({ord(mark): braces for braces, mark in _BRACES.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file that ends in .tex, .html or, for Word, .docx."""
        path = Path(path)
        check_option("The ending of path", path.suffix.lower(), [".tex", ".html", ".docx"])
        if path.suffix.lower() == ".docx":
            table = copy.copy(self._table)
            table.notes = table.notes or ""
            self._make(table, "docx").save(str(path))
        elif path.suffix.lower() == ".tex":
            path.write_text(self.to_latex(), "utf-8")
        else:
            path.write_text(f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.to_html()}', "utf-8")

    def to_frame(self) -> "pandas.DataFrame":
        """The cells as text, in a pandas DataFrame."""
        return self._table.df.droplevel(0).rename_axis(None)

    def __repr__(self) -> str:
        cells = self.to_frame().map(lambda cell: " ".join(str(cell).split()))
        caption = f"{self._table.caption}\n" if self._table.caption else ""
        notes = "\n".join(
            textwrap.fill(line, WIDTH) for line in (self._table.notes or "").split("\n")
        )
        return f"{caption}{cells.to_string()}\n{notes}".rstrip("\n")

    def _repr_html_(self) -> str:
        return self.to_html()
