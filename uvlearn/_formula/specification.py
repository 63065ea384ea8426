"""The kinds of model that read a formula and a data frame, and the plainest of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

from .._fit.problem import Problem
from .._model.specification import Options, Specification, Use
from .design import Request, evaluate, read_request
from .recipe import Recipe


class Prepared(NamedTuple):
    """A problem, and the specification that knows how it was coded."""

    specification: "FormulaSpecification"
    problem: Problem


@dataclass(frozen=True, eq=False)
class FormulaSpecification(Specification):
    """It has a recipe once it has prepared a problem."""

    # The parameters that name columns.
    labels: ClassVar[tuple[str, ...]] = ("groups", "weights", "time", "absorb", "unit")

    recipe: Recipe | None = None

    def request(self, formula: Any, data: Any, labels: dict[str, Any]) -> Request:
        """The formula and its labels, checked. No code of the formula has run."""
        return read_request(formula, data, labels)

    def prepare(self, request: Request, namespace: Mapping[str, Any], options: Options) -> Prepared:
        found = evaluate(request, namespace)
        return Prepared(replace(self, recipe=found.recipe), found.problem(options))

    def dump(self) -> dict[str, Any]:
        return {"recipe": self.recipe and self.recipe.dump()}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Self:
        return cls(**state | {"recipe": state["recipe"] and Recipe.load(state["recipe"])})


class LeastSquares(FormulaSpecification):
    kind = "ols"
    supports = frozenset(
        {
            Use.BOOTSTRAP,
            Use.DIAGNOSTICS,
            Use.COMPARE,
            Use.SIZE_STUDY,
            Use.STRUCTURE_TEST,
            Use.AVERAGE_EFFECT,
            Use.POWER_STUDY,
            Use.RANDOMIZATION_TEST,
        }
    )


def recipe_of(specification: Specification) -> Recipe | None:
    """None after a fit on arrays."""
    return specification.recipe if isinstance(specification, FormulaSpecification) else None
