"""A fitted model as a value. Its tests carry their notes, wherever they are shown."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.contrasts import Contrasts, UnknownNameError
from .._results.student import check_probability
from .._results.tests import Summary, TTestResult, WaldTestResult, with_notes
from . import storage
from .fitted import Fitted
from .specification import Specification
from .summary import summarise


@dataclass(frozen=True, eq=False)
class Model:
    specification: Specification
    fitted: Fitted

    def t_test(
        self, contrast: Any, value: Any, alternative: str, simultaneous: bool
    ) -> TTestResult:
        tangents = None if contrast is None else self.fitted.tangents(contrast)
        result = self.fitted.t_test(tangents, value, alternative, simultaneous)
        return self.noted(result, tangents[0] if tangents else self.fitted.every_coefficient)

    def wald_test(self, contrast: Any, value: Any) -> WaldTestResult:
        tangents = self.fitted.joint_tangents(contrast)
        return self.noted(self.fitted.wald_test(tangents, value), tangents[0])

    def shown_tests(self, confidence_level: float = 0.95) -> TTestResult:
        """Those of a summary."""
        result = self.fitted.shown_tests(confidence_level)
        return self.noted(result, self.fitted.contrasts(self.fitted.names.shown))

    def labelled_tests(self, contrasts: list[Any], labels: list[str]) -> TTestResult:
        """Whose notes speak of the labels. An integer is a place among the shown tests."""
        fitted = self.fitted
        shown = fitted.names.shown
        count = len(fitted.shown.names)
        written = [
            (np.eye(1, count, item)[0] if shown is None else shown[item])
            if isinstance(item, int)
            else item
            for item in contrasts
        ]
        tangents = [part._replace(names=labels) for part in fitted.tangents(written)]
        if all(isinstance(item, int) for item in contrasts):
            result = fitted.against_zero(fitted.shown.take(contrasts, labels))
        else:
            result = fitted.t_test(tangents, 0.0, "two-sided", simultaneous=False)
        return self.noted(result, tangents[0])

    def has_terms(self, contrast: Any) -> bool:
        try:
            self.fitted.tangents(contrast)
        except UnknownNameError:
            return False
        return True

    def noted(self, result: Any, contrasts: Contrasts) -> Any:
        return with_notes(result, self.specification.notes(self.fitted, contrasts))

    def summary(self, confidence_level: float) -> Summary:
        check_probability("confidence_level", confidence_level)
        tests = self.shown_tests(confidence_level)
        described = self.specification.describe(self.fitted, confidence_level)
        return summarise(self.fitted, described, tests, confidence_level)

    def dump(self) -> dict[str, Any]:
        return {
            "kind": self.specification.kind,
            "specification": self.specification.dump(),
            "fitted": storage.dump(self.fitted),
        }

    @classmethod
    def load(cls, state: dict[str, Any]) -> "Model":
        specification = Specification.kinds[state["kind"]].load(state["specification"])
        return cls(specification, storage.load(state["fitted"]))
