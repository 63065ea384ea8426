"""One table, shown as text, as HTML or as a data frame."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._exceptions import import_optional
from .._typing import Array

if TYPE_CHECKING:
    import pandas

WIDTH = 88
Columns = dict[str, Sequence[Any] | Array]


def format_cell(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))
    if np.isnan(value):
        return "NaN"
    if column == "pvalue":
        return f"{value:.4f}" if value >= 0.0001 else "<0.0001"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:.4g}" if column.startswith(("df", "mean_df")) else f"{value:#.4g}".rstrip(".")


class Tabular:
    """A frozen result. Subclasses are dataclasses that give their columns and a heading."""

    _max_rows: ClassVar[int] = 250
    # The fields that an earlier release did not store, with what stands in for them.
    _added_later: ClassVar[dict[str, Any]] = {}
    notes: tuple[str, ...]

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._added_later | state)
        self.__post_init__()

    def _table(self) -> tuple[Columns, Columns]:
        """The columns that name the rows, and the others."""
        raise NotImplementedError

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def _resolution(self) -> Array | None:
        """For each row, the smallest p-value above zero that its draws can show."""
        return None

    def _printed_notes(self) -> Sequence[str]:
        """Some results have a brief form of their notes."""
        return getattr(self, "_brief", None) or self.notes

    def to_frame(self) -> "pandas.DataFrame":
        """The table as a pandas DataFrame."""
        return _as_frame(*self._table())

    def _cells(self) -> tuple[int, list[list[str]]]:
        """How many columns name the rows, and the text by rows, less a long table's middle."""
        index, columns = self._table()
        both = {**index, **columns}
        both.pop("note", None)  # whole sentences go below the table
        steps = self._resolution()
        if steps is not None:
            pairs = zip(both["pvalue"], steps, strict=True)
            both["pvalue"] = [f"<{step:.3g}" if p < step else p for p, step in pairs]
        count = len(next(iter(both.values())))
        shown = range(count) if count <= self._max_rows else [*range(15), -1, *range(count)[-15:]]
        rows = [
            [
                "..." if row < 0 else format_cell(name, str(v[row]) if name in index else v[row])
                for name, v in both.items()
            ]
            for row in shown
        ]
        return len(index), [list(both), *rows]

    def __repr__(self) -> str:
        n_index, rows = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(
                cell.ljust(width) if place < n_index else cell.rjust(width)
                for place, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        ]
        heading = [textwrap.fill(line, WIDTH) for line in self._heading()]
        notes = [
            textwrap.fill(note, WIDTH, initial_indent="* ", subsequent_indent="  ")
            for note in self._printed_notes()
        ]
        return "\n".join([*heading, "", *lines, *[""] * bool(notes), *notes])

    def _repr_html_(self) -> str:
        n_index, rows = self._cells()

        def line(row: list[str], tag: str) -> str:
            sides = ["left"] * n_index + ["right"] * len(row)
            cells = (
                f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=False)
            )
            return f"<tr>{''.join(cells)}</tr>"

        heading = "<br>".join(map(html.escape, self._heading()))
        body = "".join(line(row, "td") for row in rows[1:])
        notes = "".join(
            f"<p><small>{html.escape(note)}</small></p>" for note in self._printed_notes()
        )
        return (
            f"<div><p>{heading}</p><table><thead>{line(rows[0], 'th')}</thead>"
            f"<tbody>{body}</tbody></table>{notes}</div>"
        )


class WithIntervals(Tabular):
    """A result whose table has confidence intervals."""

    _level = 0.95

    def _table_at(self, confidence_level: float) -> tuple[Columns, Columns]:
        raise NotImplementedError

    def _table(self) -> tuple[Columns, Columns]:
        return self._table_at(self._level)

    def to_frame(self, confidence_level: float | None = None) -> "pandas.DataFrame":
        """The table as a pandas DataFrame. The intervals are by default those that it prints."""
        return _as_frame(
            *self._table_at(self._level if confidence_level is None else confidence_level)
        )


def _as_frame(index: Columns, columns: Columns) -> Any:
    frame = import_optional("pandas", "pandas").DataFrame({**index, **columns})
    return frame.set_index(list(index)) if index else frame


def grid(**levels: Sequence[Any] | None) -> Columns:
    """Index columns for every combination of the levels, the last varying fastest."""
    given = {name: values for name, values in levels.items() if values is not None}
    places = np.indices([len(values) for values in given.values()])
    return {
        name: [values[place] for place in where.ravel()]
        for (name, values), where in zip(given.items(), places, strict=True)
    }
