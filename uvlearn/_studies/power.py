"""What effect an experiment could detect, by the test that will really be run."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._exceptions import check_draws, check_flag, check_option, warn
from .._fit.draws import over_draws
from .._model.specification import Use
from .._results import student
from .._results.printing import Columns, Tabular
from .._typing import Alternative, Array, CovType, Dof, WeightType
from .arguments import read_experiment
from .error_models import draws_per_batch, errors_in_order
from .randomization import describe_draws
from .refits import Refits

USUAL_POWER = 0.8
# A test rejects too often beyond this factor of its level, and two Monte Carlo errors.
TOO_OFTEN = 1.4
FEW_ASSIGNMENTS = 100


@dataclass(frozen=True, repr=False, eq=False)
class PowerStudy(Tabular):
    """The result of `power_study`. Where `methods` were given, its numbers gain a last axis.

    Attributes
    ----------
    name : str
        The contrast.
    methods : tuple of str
    rejection_rate, monte_carlo_error : float
        The rate of false findings. A draw without an answer rejects nothing, here and in `power`.
    no_answer : float
        The share of such draws.
    level : float
    n_draws : int
    notes : tuple of str
    """

    name: str
    methods: tuple[str, ...]
    level: float
    n_draws: int
    notes: tuple[str, ...]
    _estimates: Array  # (draws, methods), under a true null
    _margins: Array  # (draws, methods): the critical value times the standard error
    _alternative: str
    _by_method: bool
    _is_exhaustive: bool
    _description: list[str]

    def _shaped(self, values: Array) -> Any:
        return values if self._by_method else values[..., 0][()]

    def _power(self, effects: Array) -> Array:
        """An effect only moves the estimate, so a draw rejects beyond two effects of its own."""
        found = np.zeros((*effects.shape, len(self.methods)))
        for place, (estimate, margin) in enumerate(
            zip(self._estimates.T, self._margins.T, strict=True)
        ):
            if self._alternative != "less":
                found[..., place] += np.searchsorted(np.sort(margin - estimate), effects)
            if self._alternative != "greater":
                found[..., place] += np.searchsorted(np.sort(margin + estimate), -effects)
        return found / self.n_draws

    def _error(self, rate: Any) -> Any:
        """Draws that all agree do not make a rate certain, so they count as if one did not."""
        least = min(1 / self.n_draws, 0.5)
        rate = np.clip(rate, least, 1 - least)
        return np.sqrt(rate * (1 - rate) / self.n_draws) * (not self._is_exhaustive)

    def power(self, effect: Any) -> Any:
        """The share of draws that reject, if the contrast has this true value, or each of these."""
        effects = np.asarray(effect, float)
        if not np.isfinite(effects).all():
            raise ValueError(f"effect must be finite; got {effect!r:.60}.")
        return self._shaped(self._power(effects))

    def _minimum(self, power: float) -> Array:
        sign = -1 if self._alternative == "less" else 1
        found = np.full(len(self.methods), np.inf)
        for place, steps in enumerate((self._margins - sign * self._estimates).T):
            sizes = np.sort(np.append(0, steps[(steps > 0) & np.isfinite(steps)]))
            reaches = self._power(sign * np.nextafter(sizes, np.inf))[:, place] >= power
            if reaches.any():
                found[place] = np.nextafter(sizes[reaches.argmax()], np.inf)
        return sign * found

    def minimum_effect(self, power: float = USUAL_POWER) -> Any:
        """The smallest effect that has this power. It is infinite where none has."""
        student.check_probability("power", power)
        return self._shaped(self._minimum(power))

    @property
    def rejection_rate(self) -> Any:
        return self.power(0)

    @property
    def monte_carlo_error(self) -> Any:
        return self._error(self.rejection_rate)

    @property
    def no_answer(self) -> Any:
        return self._shaped(np.isnan(self._margins).mean(axis=0))

    def _table(self) -> tuple[Columns, Columns]:
        rate = self._power(np.array(0.0))
        step = self._error(USUAL_POWER)
        low, high = (self._minimum(USUAL_POWER + side * step) for side in (-1, 1))
        with np.errstate(invalid="ignore"):
            spread = np.abs(high - low) / 2
        return {"method": self.methods}, {
            "rejection_rate": rate,
            "rate_error": self._error(rate),
            "minimum_effect": self._minimum(USUAL_POWER),
            "effect_error": spread,
            "no_answer": np.isnan(self._margins).mean(axis=0),
        }

    def _heading(self) -> list[str]:
        return [
            f"Power of the {100 * self.level:g}% test of {self.name}, alternative "
            f"{self._alternative}",
            *self._description,
            f"The minimum effect has power {USUAL_POWER}. The errors are those of Monte Carlo.",
        ]

    def _doubts(self) -> list[str]:
        found = []
        columns = self._table()[1]
        for place, method in enumerate(self.methods):
            rate = columns["rejection_rate"][place]
            if np.isinf(columns["minimum_effect"][place]):
                found.append(
                    f"No effect reaches power {USUAL_POWER} by {method}: it has no answer in "
                    f"{columns['no_answer'][place]:.0%} of draws, or next to no degrees of "
                    "freedom. Treat more clusters, or use the default cov_type."
                )
            error = np.sqrt(self.level * (1 - self.level) / self.n_draws)
            if rate > max(TOO_OFTEN * self.level, self.level + 2 * error):
                found.append(
                    f"{method} rejects too often here: {rate:.1%} of true nulls. So its power "
                    "counts false findings too. Treat more clusters, or plan on randomization_test."
                )
        return found


def power_study(
    model: Any,
    data: Any,
    *,
    treatment: str,
    strata: Any = None,
    reassign: bool = True,
    icc: float | None = None,
    sigma2: Any = None,
    tau2: Any = None,
    wave_cov: Any = None,
    contrast: Any = None,
    methods: Iterable[str] | None = None,
    alternative: Alternative = "two-sided",
    level: float = 0.05,
    n_draws: int = 1000,
    random_state: Any = 0,
    progress: bool = True,
    groups: Any = None,
    absorb: Any = None,
    time: Any = None,
    unit: Any = None,
    weights: Any = None,
    weight_type: WeightType = "precision",
    cov_type: CovType = "auto",
    dof: Dof = "auto",
    psd: bool = False,
    n_threads: int | None = None,
    context: Mapping[str, Any] | None = None,
) -> PowerStudy:
    """Find what effect an experiment could detect, and how often its test finds a false one.

    Each draw assigns the treatment anew, as `randomization_test` does. The outcome is the frame's,
    which must be from before the experiment, or else normal errors that are drawn.

    Parameters
    ----------
    model : str or estimator
        A formula, as in `ols`; or a model of `ols` or `did`, fitted or not.
    data : pandas or polars DataFrame
        With the planned treatment. `datasets.make_trial` makes one for a trial without data.
    treatment, strata, contrast, alternative
        As in `randomization_test`.
    reassign : bool, default=True
        If not, the same clusters are always treated, and the errors are drawn. Unless they are
        given, they have the structure and each cluster's scale that the default fits to the
        outcome.
    icc : float, default=None
        Draw errors of variance 1 with this intraclass correlation, so that effects are in standard
        deviations. The frame then needs no outcome.
    sigma2, tau2, wave_cov : default=None
        Draw errors as in `size_study`, in place of `icc`.
    methods : list of str, default=None
        As in `compare`, without the bootstrap. None is the model's own.
    level : float, default=0.05
    n_draws : int, default=1000
    random_state : int, numpy.random.Generator or None, default=0
        A seed gives one answer, whatever the order of the rows and the labels.
    progress : bool, default=True
        Whether a run of more than a few seconds reports to standard error.
    groups, absorb, time, unit, weights, weight_type, cov_type, dof, psd, n_threads, context
        As in `ols`. With an estimator, those that are given replace its own.

    Returns
    -------
    PowerStudy

    Examples
    --------
    >>> import uvlearn
    >>> trial = uvlearn.datasets.make_trial(20, 30)
    >>> design = {"treatment": "treated", "groups": "cluster"}
    >>> plan = uvlearn.power_study("y ~ treated", trial, icc=0.1, **design)
    >>> print(plan.minimum_effect().round(1))
    0.5
    """
    check_option("alternative", alternative, student.ALTERNATIVES)
    student.check_probability("level", level)
    check_flag("reassign", reassign)
    check_draws(n_draws)
    if icc is not None:
        if not 0 <= icc <= 1 or not (sigma2 is None and tau2 is None):
            raise ValueError(f"icc is from 0 to 1, and stands for sigma2 and tau2; got {icc!r}.")
        sigma2 = 1 - icc
        tau2 = icc
    has_errors = not (sigma2 is None and tau2 is None and wave_cov is None)
    simulates = has_errors or not reassign
    labels = {"groups": groups, "absorb": absorb, "time": time, "unit": unit, "weights": weights}
    options = {"weight_type": weight_type, "cov_type": cov_type, "dof": dof, "psd": psd}
    source = read_experiment(
        Use.POWER_STUDY,
        model,
        data,
        labels,
        context,
        draws_noise=simulates,
        n_threads=n_threads,
        **options,
    )
    source = source.with_any_outcome() if has_errors else source
    refits = Refits(Use.POWER_STUDY, source, treatment, strata, contrast, methods)
    count = refits.plan(n_draws, random_state, not simulates, reassign)

    description = [f"{count:,} draws, with the same clusters treated"]
    if reassign:
        description = [describe_draws(count, refits.assignments.count, refits.takes_every)]
    draw_errors = None
    if simulates:
        text, draw_errors = errors_in_order(refits, not has_errors, sigma2, tau2, wave_cov)
        description.append(f"Normal errors with {text}")

    def refit(draws: range) -> tuple[Array, Array]:
        rng = refits.generator(draws.start)
        assignment = refits.assignment(draws.start, rng) if reassign else None
        outcomes = None if draw_errors is None else draw_errors(rng, len(draws))
        found = refits.test(assignment, with_dof=True, outcomes=outcomes)
        critical = student.critical_value(found.df, 1 - level, alternative)
        return found.estimate + refits.contrasts.constants, critical * found.stderr

    trial = None if draw_errors is None else draw_errors(refits.generator(0), 2)
    notes = refits.test(None, with_dof=True, outcomes=trial).notes
    warn(refits.real.problem.data.names.cautions)
    step = 1 if reassign else draws_per_batch(refits.real.problem.data.block, 1)
    estimates, margins = over_draws(refit, count, step, progress)
    if refits.takes_every and count < FEW_ASSIGNMENTS:
        notes.append(
            f"With only {count} assignments, these rates move in steps of {1 / count:.2g}."
        )
    if not has_errors:
        notes.append("This takes the frame's noise for that of the experiment. It is only a guide.")
    study = PowerStudy(
        name=refits.contrasts.names[0],
        methods=tuple(refits.methods),
        level=level,
        n_draws=count,
        notes=(),
        _estimates=estimates,
        _margins=margins,
        _alternative=alternative,
        _by_method=methods is not None,
        _is_exhaustive=refits.takes_every,
        _description=description,
    )
    return replace(study, notes=(*refits.real.notes, *study._doubts(), *notes))
