"""Columns of text that may not be meant as the categories that they become."""

import re
from typing import Any

import numpy as np

from .._inputs.lookalikes import label_cautions
from .._wording import list_names
from .factors import Category, Event

# As files have numbers: 4.5, 4,5, 1,200, 1 200, 4.5%, $4, (4), −4 or 1e-3.
_NUMBER = re.compile(r"\(?[-+−]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£¥]?\)?")
MOSTLY = 0.8


def category_cautions(name: str, factor: Category | Event) -> list[str]:
    values = factor.values
    if values.dtype.kind != "O" and values.dtype.kind != "U":
        return []
    counts = values.value_counts(sort=False)
    labels = np.fromiter(counts.index[counts > 0], object)
    variable = factor.name if isinstance(factor, Event) else factor.variable
    cautions = label_cautions([(variable or name, labels)])
    strays = stray_text(values) if variable is None and values.dtype.name != "category" else None
    if strays is None:
        return cautions
    finding = f"all are numbers, such as {labels[0]!r}"
    if strays:
        finding = f"all are numbers except {list_names(strays)}"
    return [
        *cautions,
        f"{name} is text, so each value gets a dummy, but {finding}. To use the numbers, leave "
        "only digits, a minus and a decimal point, and convert it with "
        f'pandas.to_numeric(..., errors="coerce"). If it is a category, write C({name}).',
    ]


def stray_text(series: Any) -> list[str] | None:
    """If a column of text is nearly all numbers, the values that are not. Otherwise None."""
    counts = series.value_counts(sort=False)
    labels = [str(label) for label in counts.index]
    numeric = np.array([_NUMBER.fullmatch(label.strip()) is not None for label in labels])
    if not numeric.any() or max(counts[numeric].sum() / counts.sum(), numeric.mean()) < MOSTLY:
        return None
    return [label for label, is_number in zip(labels, numeric, strict=True) if not is_number]
