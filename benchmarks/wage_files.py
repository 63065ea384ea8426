"""A user's CSV file of wages, read as it was meant or refused with the cause."""

import csv
import gzip
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

# What Stata, SAS, R and spreadsheets write for a missing value.
BLANK = re.compile(r"|\.[a-z]?|na|n/a|nan|null|#n/a", re.IGNORECASE)


def read_csv(path: Path) -> pd.DataFrame:
    """Every cell as text, whatever the separator and the encoding."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SystemExit(f"Cannot read {path}: {error.strerror}.") from None
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    if raw.startswith((b"PK", b"<stata_dta>", b"PAR1", b"\xd0\xcf")):
        raise SystemExit(f"{path} is not a text file. Save it as CSV.")
    try:
        text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = re.sub(r"\Asep=.\r?\n", "", text.lstrip("\r\n"))  # Excel's hint
    separator = max(",;\t|", key=(text.splitlines() or [""])[0].count)
    lines = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = [(lines.line_num, row) for row in lines if any(cell.strip() for cell in row)]
    if len(rows) < 2:
        raise SystemExit(f"{path} needs a line of names, and rows below it.")
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise SystemExit(
                f"Line {number} has {len(row)} cells, but the first has {len(rows[0][1])}."
            )
    frame = pd.DataFrame([row for _, row in rows[1:]], columns=rows[0][1], dtype=object)
    frame.attrs["decimal"] = "," if separator == ";" else "."
    return frame


def tidy(people: pd.DataFrame, wage: str, state: str, controls: list[str]) -> pd.DataFrame:
    """The complete rows with a positive wage. Case and spaces do not tell labels apart."""
    columns = {}
    for name in wage, state, *controls:
        found = [own for own in people if own.strip().casefold() == name.strip().casefold()]
        if len(found) != 1:
            count = "more than one" if found else "no"
            raise SystemExit(f"The file has {count} column {name!r}; it has {', '.join(people)}.")
        columns[name] = _read(people[found[0]], name, people.attrs.get("decimal", "."))
        numeric = name == wage or name.casefold() == "age"
        if name != state and columns[name].dtype == object:
            _check_text(columns[name], name, numeric)
    usable = pd.DataFrame(columns).dropna()
    return usable[usable[wage] > 0]


def _read(column: pd.Series, name: str, decimal: str) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    text = column.astype(object).fillna("").map(lambda cell: " ".join(str(cell).split()).casefold())
    text = text.astype(object).mask(text.map(BLANK.fullmatch).notna())
    digits = text.replace(",", ".", regex=True) if decimal == "," else text
    numbers = pd.to_numeric(digits, errors="coerce").astype(float)
    if numbers.count() < text.count():
        return text
    if np.isinf(numbers).any():
        raise SystemExit(f"Column {name!r} has infinite values.")
    return numbers


def _check_text(text: pd.Series, name: str, must_be_numeric: bool) -> None:
    stray = text.notna() & pd.to_numeric(text, errors="coerce").isna()
    has_digits = text.dropna().str.fullmatch(r"[-+$€£]?[\d.,' ]+%?").mean() > 0.5
    if must_be_numeric or has_digits:
        shown = ", ".join(map(repr, text[stray].unique()[:5]))
        raise SystemExit(f"Column {name!r} should hold plain numbers, but has {shown}.")
