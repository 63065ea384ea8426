"""The estimates that a plot of coefficients draws for each model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inference.contrasts import INTERCEPT
from .._results.tests import Summary, TTestResult
from .drawing import Series

Row = tuple[str, int]  # a name, and how often it came before


class Points(NamedTuple):
    """Of one outcome. The rows are its first tests."""

    label: str
    rows: list[Row]
    tests: TTestResult | None
    notes: list[str]

    def series(self, all_rows: list[Row], level: float, simultaneous: bool) -> Series:
        count = len(self.rows)
        places = np.array([all_rows.index(row) for row in self.rows])
        tests = self.tests
        if tests is None:
            band = np.zeros((2, 0)) if simultaneous else None
            return Series(places, places, places, places, places, self.label, band)
        values = np.array([tests.estimate, *tests.confidence_interval(level), tests.df])
        band = None
        if simultaneous:
            band = np.array(tests._adjusted(count).confidence_interval(level))[:, :count]
        return Series._make([places, *values[:, :count], self.label, band])


def read_points(models: Mapping[Any, Any], contrast: Any, labels: dict[str, str]) -> list[Points]:
    """Among several models, each contrast that is text is drawn for those that have its terms."""
    wanted = [contrast] if isinstance(contrast, str) else contrast
    by_name = (
        len(models) > 1
        and isinstance(wanted, list | tuple)
        and all(isinstance(text, str) for text in wanted)
    )
    found = []
    unknown = set(wanted) if by_name else set()
    for label, model in models.items():
        terms = contrast
        if by_name and hasattr(model, "_tested"):
            terms = [text for text in wanted if model._tested().has_terms(text)]
        unknown -= set(terms) if by_name else set()
        if by_name and not terms:
            found.append(Points(str(label), [], None, []))
            continue
        tests = _tests_of(model, terms)
        names = list(tests.names)
        if hasattr(model, "t_test") and contrast is None and names[1:][-1:] == [INTERCEPT]:
            names.pop()
        names = [labels.get(name, name) for name in names]
        rows = [(name, names[:place].count(name)) for place, name in enumerate(names)]
        for place, outcome in enumerate(tests._outcomes or [""]):
            title = ", ".join(filter(None, [str(label), labels.get(outcome, outcome)]))
            found.append(Points(title, rows, tests._of_outcome(place), notes_of(model, tests)))
    if unknown:
        raise ValueError(f"contrast names {min(unknown)!r}, which none of the models has.")
    return found


def _tests_of(model: Any, terms: Any) -> TTestResult:
    if hasattr(model, "t_test"):
        if terms is None and hasattr(model, "_tested"):
            terms = model._tested().fitted.names.shown
        return model.t_test(terms)
    tests = model._tests if isinstance(model, Summary) else model
    if not isinstance(tests, TTestResult):
        raise TypeError(
            "plot_coefficients takes fitted models, and the results of their t_test; got "
            f"{type(model).__name__}."
        )
    return tests


def notes_of(model: Any, tests: TTestResult) -> list[str]:
    cautions = model._tested().fitted.cautions() if hasattr(model, "_tested") else []
    return [*cautions, *tests._readings(), *tests._printed_notes()]
