"""A level that is dropped from a formula's interaction becomes its reference unasked."""

import re

from .._inputs import Names
from .._regression.fit import Fit
from .._wording import list_names


def explain_lost_levels(names: Names, fit: Fit) -> list[str]:
    """A level that the fixed effects explain by itself changes the meaning of no other."""
    notes = []
    for term, columns in names.terms.items():
        if len(columns) < 2 or not (":" in term or term.startswith("i(")):
            continue
        lost = [names.features[j] for j in columns if not (fit.kept[j] or fit.absorbed[j])]
        if lost and fit.kept[columns].any():
            notes.append(
                f"With {list_names(lost)} dropped, the other levels of the term are measured "
                f"against it. {_remedy(term, lost[0], names)}"
            )
    return notes


def _remedy(term: str, column: str, names: Names) -> str:
    if term.startswith("i(") and term.endswith(")"):
        return "To choose which periods go, list them all in ref=[...]."
    parts = re.split(r":(?![^\[(]*[\])])", column)
    levels = [part for part in parts if part.endswith("]")]
    if len(parts) != 2 or len(levels) != 1:
        return "To choose the reference, write the category as i(category, ref=...)."
    category = re.sub(r"^C\(([^,)]*).*|\[.*", r"\1", levels[0])
    (other,) = set(parts) - set(levels)
    remedy = f"To choose the reference, write the term as i({category}, {other}, ref=...)."
    if category in names.absorb and category != names.time:
        remedy += f" To absorb a slope for each {category}, write {category}[{other}] after the |."
    return remedy
