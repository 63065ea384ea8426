"""The model of Poisson or logit. Every estimator is that of its last step's least squares."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._exceptions import bad_rows, check_option
from .._fit.problem import Problem
from .._fit.run import regress
from .._formula.design import Request
from .._formula.frames import Frame, simplify, take
from .._formula.specification import FormulaSpecification, Prepared
from .._inference.contrasts import Contrasts
from .._inputs import Block
from .._inputs.intersections import Intersections
from .._model.fitted import Fitted
from .._model.prediction import Predictor
from .._model.specification import NewRows, Options, Use
from .._model.statistics import Described
from .._regression.fit import Fit
from .._typing import Array
from .._wording import Note, plain_notes
from .families import FAMILIES, Family
from .iteration import Solution, solve
from .notes import choice_notes, separation_cautions, small_level_cautions

_ONE_STEP = "would treat the fit as its last least squares, whose weights depend on the outcome."
_NORMAL = "draws normal errors, which counts and shares do not have."


@dataclass(frozen=True, eq=False)
class Generalised(FormulaSpecification):
    kind = "poisson or logit"
    supports = frozenset({Use.COMPARE, Use.AVERAGE_EFFECT, Use.RANDOMIZATION_TEST})
    reasons: ClassVar = {
        Use.BOOTSTRAP: f"{_ONE_STEP} Use randomization_test, or compare.",
        Use.DIAGNOSTICS: f"{_ONE_STEP} Fit again without the cluster in question.",
        **dict.fromkeys(
            [Use.SIZE_STUDY, Use.STRUCTURE_TEST, Use.POWER_STUDY],
            f"{_NORMAL} Study the ols of the same outcome.",
        ),
    }
    labels: ClassVar = (*FormulaSpecification.labels, "exposure")
    is_linear = False

    family_name: str = "poisson"
    exposure: str | None = None  # its name
    exposure_is_column: bool = True
    explained: float = np.nan  # the share of the deviance
    outcome_mean: float = np.nan

    @property
    def family(self) -> Family:
        check_option("family", self.family_name, FAMILIES)
        return FAMILIES[self.family_name]

    def request(self, formula: Any, data: Any, labels: dict[str, Any]) -> Request:
        if labels["exposure"] is not None and self.family.name != "poisson":
            raise ValueError(
                "exposure is for poisson. For a share of several trials, give logit the share as "
                "its outcome and the trials as weights."
            )
        return super().request(formula, data, labels)

    def prepare(self, request: Request, namespace: Mapping[str, Any], options: Options) -> Prepared:
        if options.cov_type == "classical":
            raise ValueError(
                'cov_type="classical" is the variance of least squares, and not that of poisson or '
                'logit. For independent rows, use "hc1".'
            )
        specification, problem = super().prepare(request, namespace, options)
        for name, (column, *_) in request.given.get("exposure", {}).items():
            exposure = _read_exposure(take(column, problem.rows), name)
            if count := np.count_nonzero(exposure == 0):
                raise bad_rows(
                    f"The exposure {name!r} is zero in {{rows}}, where nothing could be counted. "
                    "Drop those rows.",
                    int(count),
                )
            is_column = name in request.frame.names and request.frame.column(name, "").equals(
                column
            )
            known = replace(
                self, recipe=specification.recipe, exposure=name, exposure_is_column=is_column
            )
            return Prepared(known, replace(problem, offset=np.log(exposure)))
        return Prepared(specification, problem)

    def _solve(self, problem: Problem) -> tuple[Solution, Problem]:
        """The solution, and its last least squares with what there is to say of it."""
        family = self.family
        data = problem.data
        source = data.source.block if isinstance(data.source, Intersections) else data.source
        if not isinstance(source, Block):
            raise TypeError(f"{family.name} needs its data in memory. Call .compute() first.")
        source.check_values()
        if source.Y.shape[1] != 1:
            raise ValueError(
                f"{family.name} takes one outcome, as each has weights of its own. Fit each alone."
            )
        self._check_range(source.Y[source.clusters.codes >= 0, 0], data.names.outcomes[0])
        if not len(source.clusters.values):
            regress(data, problem.intercept)  # it says that there is nothing to fit
        solution = solve(problem, family)
        unbounded = _unbounded(problem, solution)
        cautions = separation_cautions(problem, solution, unbounded)
        if family.name == "logit":
            cautions += small_level_cautions(solution.problem)
        remarks = [f"Exposure: {self.exposure}"] * (self.exposure is not None)
        if len(solution.separated):
            remarks.append(f"Dropped: {len(solution.separated):,} separated rows")
        names = data.names.with_cautions(cautions)
        last = solution.last_step.data.named(
            cautions=names.cautions, remarks=names.remarks + remarks
        )
        return solution, replace(solution.last_step, data=last, unbounded=unbounded)

    def _check_range(self, y: Array, name: str) -> None:
        if count := np.count_nonzero((y < 0) | (y > self.family.highest)):
            fault = "negative" if np.isinf(self.family.highest) else "not between 0 and 1"
            raise bad_rows(
                f"The outcome {name!r} is {fault} in {{rows}}, which {self.family.name} does not "
                "take. Recode it, or use ols.",
                int(count),
            )

    def least_squares(self, problem: Problem) -> Problem:
        return self._solve(problem)[1]

    def estimate(self, problem: Problem, options: Options) -> tuple[Self, Fitted]:
        options.choice.check(problem.data)
        solution, last_step = self._solve(problem)
        block = solution.problem.data.block
        y = block.Y[:, 0]
        learned = replace(
            self,
            explained=self.family.explained(y, solution.mean, block.weights),
            outcome_mean=float(np.average(y, weights=block.weights)),
        )
        return learned, options.fit(last_step)

    def predict(self, fitted: Fitted, new: NewRows, predictor: Predictor) -> Array:
        mean = self.predict_arrays(predictor, new.X, new.absorb)
        if self.exposure is None:
            return mean
        if not self.exposure_is_column:
            raise ValueError(
                "This model's exposure was given as values, so it cannot predict other rows. Fit "
                "it with the name of a column as exposure=."
            )
        column = Frame(new.data).column(self.exposure, "The model's exposure is")
        return mean * _read_exposure(take(column, new.rows), self.exposure)

    def predict_arrays(self, predictor: Predictor, X: Any, absorb: Any) -> Array:
        return self.family.mean(predictor(X, absorb))

    def mean_slope(self, predicted: Array) -> Array:
        return self.family.variance(predicted)

    def score(self, y: Any, predicted: Any, weights: Any) -> float:
        observed = np.asarray(y, float).ravel()
        self._check_range(observed, "y")
        return self.family.explained(observed, np.ravel(predicted), weights)

    def describe(self, fitted: Fitted, confidence_level: float) -> Described:
        share = np.array([self.explained])
        usual: dict[str, Any] = {"model": self.family.name.capitalize()}
        if self.exposure is not None:
            usual["exposure"] = self.exposure
        return Described(
            title=self.family.title,
            within=share,
            overall=share,
            fit_lines=[f"Deviance explained: {self.explained:.4f}"],
            usual=[usual | {"deviance_explained": self.explained}],
            optional=[{"y_mean": self.outcome_mean}],
        )

    def notes(self, fitted: Fitted, contrasts: Contrasts) -> list[Note]:
        return plain_notes(choice_notes(fitted, contrasts))

    def dump(self) -> dict[str, Any]:
        return vars(self) | super().dump()


def _read_exposure(column: Any, name: str) -> Array:
    column = simplify(column)
    if column.dtype.kind not in "biuf":
        raise ValueError(f"The exposure {name!r} must be numbers; got {column.dtype}.")
    values = column.to_numpy(float, na_value=np.nan)
    if count := np.count_nonzero((values < 0) | np.isinf(values)):
        raise bad_rows(
            f"The exposure {name!r} is negative or infinite in {{rows}}. Pass the exposure itself, "
            "and not its log.",
            int(count),
        )
    return values


def _unbounded(problem: Problem, solution: Solution) -> Array | None:
    """The redundancies of the columns that only the separated rows told from the others."""
    if not len(solution.separated):
        return None

    def columns_of(part: Problem) -> Fit:
        return regress(part.data.without_groups(), part.intercept).fit

    after = columns_of(solution.problem)
    if after.redundancies is None:
        return None
    is_new = columns_of(problem).kept[:-1][~after.kept[:-1]]
    return after.redundancies[is_new] if is_new.any() else None
