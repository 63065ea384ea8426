"""Pictures of a plan and of a randomisation test."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._studies.power import USUAL_POWER, PowerStudy
from .._studies.randomization import RandomizationTest
from .drawing import GUIDE, add_legend, make_axes, wrap


def plot_power(study: PowerStudy | Mapping[Any, PowerStudy], *, ax: Any = None) -> Any:
    """Draw the power against the true effect, with a point where it reaches 0.8.

    Parameters
    ----------
    study : PowerStudy, or a dict of these
        A dict's keys go into the legend.
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> trial = uvlearn.datasets.make_trial(20, 30)
    >>> design = {"treatment": "treated", "groups": "cluster", "reassign": False}
    >>> plan = uvlearn.power_study("y ~ treated", trial, icc=0.1, **design)
    >>> ax = uvlearn.plotting.plot_power(plan)
    """
    studies = study if isinstance(study, Mapping) else {"": study}
    if not studies or not all(isinstance(one, PowerStudy) for one in studies.values()):
        raise TypeError("plot_power takes a result of power_study, or a dict of them.")
    minima = np.concatenate([np.atleast_1d(one.minimum_effect()) for one in studies.values()])
    finite = minima[np.isfinite(minima)]
    effects = np.linspace(0, 1.6 * finite[np.abs(finite).argmax()] if len(finite) else 1, 200)
    ax = make_axes(ax, 4)
    ax.axhline(USUAL_POWER, **GUIDE)
    entries: list[tuple[Any, str]] = []
    for key, one in studies.items():
        curves = one.power(effects).reshape(len(effects), -1).T
        for method, curve in zip(one.methods, curves, strict=True):
            label = ", ".join(filter(None, [str(key), method * (len(one.methods) > 1)]))
            (line,) = ax.plot(effects, curve, label=label)
            ax.plot(minima[len(entries)], USUAL_POWER, "o", color=line.get_color(), markersize=5)
            entries.append((line, label))
    add_legend(ax, entries if entries[1:] else [], loc="upper left")
    ax.set(xlim=sorted(effects[[0, -1]]), ylim=(0, 1.02), ylabel="Power")
    ax.set_xlabel(wrap(f"True effect of {next(iter(studies.values())).name}", 60), parse_math=False)
    return ax


def plot_randomization(test: RandomizationTest, *, ax: Any = None) -> Any:
    """Draw the t-statistics of the other assignments, and the real one among them.

    Parameters
    ----------
    test : RandomizationTest
    ax : matplotlib Axes, default=None

    Examples
    --------
    >>> import uvlearn
    >>> trial = uvlearn.datasets.make_trial(8, 5).eval("y = sin(index)")
    >>> design = {"treatment": "treated", "groups": "cluster"}
    >>> test = uvlearn.randomization_test("y ~ treated", trial, **design)
    >>> ax = uvlearn.plotting.plot_randomization(test)
    """
    statistics = test.statistics[np.isfinite(test.statistics)]
    ax = make_axes(ax, 4)
    ax.hist(statistics, bins=int(np.clip(len(statistics) ** 0.5 * 3, 10, 50)), color="0.75")
    ax.axvline(test.statistic, color="C3", label="the real assignment")
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    ax.set_title(f"p = {test.pvalue:.3g}", loc="left")
    ax.set_xlabel(wrap(f"t-statistic of {test.name}", 60), parse_math=False)
    ax.set_ylabel("Assignments")
    return ax
