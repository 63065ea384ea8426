"""A kind of model: how it is estimated, predicts and describes itself, and what it supports."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.metrics import r2_score

from .._covariance.table import METHODS
from .._exceptions import check_flag
from .._fit.choice import Choice
from .._fit.problem import Problem
from .._fit.run import read_problem
from .._inference.contrasts import Contrasts
from .._inputs import Data, read_data
from .._moments.second_read import Need
from .._regression.fit import Fit
from .._typing import Array
from .._wording import Note
from .fitted import Fitted
from .prediction import Predictor
from .statistics import Described, describe_least_squares


class Use(enum.StrEnum):
    """What is right for some kinds of model only, by the name that the user types."""

    BOOTSTRAP = "bootstrap_test"
    DIAGNOSTICS = "cluster_diagnostics"
    COMPARE = "compare"
    SIZE_STUDY = "size_study"
    STRUCTURE_TEST = "structure_test"
    AVERAGE_EFFECT = "average_effect"
    POWER_STUDY = "power_study"
    RANDOMIZATION_TEST = "randomization_test"


@dataclass(frozen=True)
class Options:
    """The parameters that every kind of model has."""

    cov_type: str = "auto"
    dof: str = "auto"
    psd: bool = False
    weight_type: str = "precision"
    n_threads: int | None = None
    fit_intercept: bool = True
    # A formula's user has no X to pass again. So its model keeps what the diagnostics and the
    # bootstrap need, and without groups it tests by row.
    stands_alone: bool = True

    def __post_init__(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_flag("psd", self.psd)

    @property
    def choice(self) -> Choice:
        return Choice(self.cov_type, self.dof)

    @property
    def ignores_groups(self) -> bool:
        method = METHODS.get(str(self.cov_type))
        return method is not None and not method.clustered

    def read(self, X: Any, y: Any, columns: dict[str, Any]) -> Data:
        """`columns` has any of groups, sample_weight, time and absorb."""
        if self.ignores_groups:
            columns = columns | {"groups": None}
        return read_data(X, y, **columns, weight_type=self.weight_type, n_threads=self.n_threads)

    def gives_tests(self, problem: Problem) -> bool:
        return self.stands_alone or self.ignores_groups or problem.data.has_groups

    def fit(self, problem: Problem) -> Fitted:
        """The least squares of a problem, by these options."""
        data = problem.data
        psd = bool(self.psd)
        tests = self.gives_tests(problem)
        keeps_rows = self.stands_alone and len(data.names.groups) == 1
        extra = Need.COMPRESSED if keeps_rows else Need.NOTHING
        read = read_problem(problem, self.choice, psd, tests, extra)
        names = data.names.with_cautions(read.cautions)
        fitted = Fitted(
            read.moments, read.choice, names, psd, tests, self.n_threads, problem.n_missing
        )
        fitted.reading = read.reading
        return fitted


class NewRows(NamedTuple):
    """The complete rows of some data to predict."""

    X: Any
    absorb: Any
    data: Any = None  # the frame that they are from
    rows: Any = None  # their places in it

    def spread(self, values: Array) -> Array:
        """Values of these rows among all rows, with NaN for the incomplete ones."""
        if self.rows is None:
            return values
        out = np.full((len(self.data), *values.shape[1:]), np.nan)
        out[self.rows] = values
        return out


@dataclass(frozen=True, eq=False)
class Specification:
    """A kind of model supports nothing until it says so, whatever its base class does."""

    kind: ClassVar[str]  # the function that fits it, which also names it in a stored model
    supports: ClassVar[frozenset[Use]] = frozenset()
    # Why it does not support a use, and what to do instead. Each follows the use's name.
    reasons: ClassVar[Mapping[Use, str]] = {}
    # What a study that draws this model's outcome leaves out.
    simulation_notes: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = True  # whether an effect moves the estimate alone
    kinds: ClassVar[dict[str, type["Specification"]]] = {}

    def __init_subclass__(cls) -> None:
        cls.supports = vars(cls).get("supports", frozenset())
        if "kind" in vars(cls):
            Specification.kinds[cls.kind] = cls

    def require(self, use: Use) -> None:
        if use not in self.supports:
            reason = self.reasons.get(use, "has no definition for this kind of model.")
            raise ValueError(f"{use} {reason} It does not take a model of {self.kind}.")

    def least_squares(self, problem: Problem) -> Problem:
        """The regression whose estimators are this model's."""
        return problem

    def estimate(self, problem: Problem, options: Options) -> tuple[Self, Fitted]:
        """The fit, and this specification with anything that it learned."""
        fitted = options.fit(problem)
        self.check(problem, fitted.moments.fit)
        return self, fitted

    def check(self, problem: Problem, fit: Fit) -> None:
        """Refuse coefficients that would not mean what this kind of model says."""

    def predict(self, fitted: Fitted, new: NewRows, predictor: Predictor) -> Array:
        return self.predict_arrays(predictor, new.X, new.absorb)

    def predict_arrays(self, predictor: Predictor, X: Any, absorb: Any) -> Array:
        return predictor(X, absorb)

    def mean_slope(self, predicted: Array) -> Array:
        """The derivative of each predicted mean by its row's linear predictor."""
        return np.ones(predicted.shape)

    def score(self, y: Any, predicted: Any, weights: Any) -> float:
        return float(r2_score(y, predicted, sample_weight=weights))

    def describe(self, fitted: Fitted, confidence_level: float) -> Described:
        """What a summary and a table say of the fit."""
        return describe_least_squares(fitted)

    def notes(self, fitted: Fitted, contrasts: Contrasts) -> list[Note]:
        """What this kind of model knows of some tests, beyond their inference."""
        return []

    def without_each_cluster(self, fitted: Fitted, contrast: Contrasts) -> Array:
        """(C, p + 1) or (1, p + 1): a contrast's weights in a fit that leaves out each cluster."""
        return np.asarray(contrast.weights)

    def dump(self) -> dict[str, Any]:
        """As plain values."""
        return {}

    @classmethod
    def load(cls, state: dict[str, Any]) -> Self:
        return cls(**state)


class Arrays(Specification):
    """Least squares on columns as they are given."""

    kind = "ClusterRobustOLS"
    supports = frozenset(
        {Use.BOOTSTRAP, Use.DIAGNOSTICS, Use.COMPARE, Use.SIZE_STUDY, Use.STRUCTURE_TEST}
    )
