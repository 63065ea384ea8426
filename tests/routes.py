"""How to force each route of a fit on small data, and how to see that it was taken."""

from contextlib import contextmanager

import pytest

from uvlearn import _threads
from uvlearn._fit import plan
from uvlearn._routes import Engine, WaveSolver

HUGE = 10**9
GENERAL_FIRST = (Engine.OPERATORS, *plan.ENGINES)

# The thresholds to move. Where a route is not open to a fit, the fit takes its usual one.
ROUTES = {
    "usual": {},
    "rows kept": {"MOST_GRAMS": 0, "ROWS_PER_COLUMN": HUGE},
    "by cell": {"MOST_GRAMS": 0, "ROWS_PER_COLUMN": 0},
    "from Gram matrices": {"FEWEST_GRAM_ROWS": 0, "GRAM_ROWS_PER_COLUMN": 0},
    "operators": {"ENGINES": GENERAL_FIRST},
    "balanced": {"FEWEST_BALANCED_PERIODS": 0},
    "kinds of cluster": {"FEWEST_OF_A_KIND": 1, "FEWEST_MERGED_COLUMNS": 0},
    "couplings": {"WAVE_SOLVERS": [WaveSolver.BY_COUPLINGS]},
    "pairs of clusters": {"WAVE_SOLVERS": [WaveSolver.BY_PAIRS], "PAIRED_SUMS": 0},
    "a column at a time": {"WAVE_SOLVERS": [WaveSolver.BY_COLUMNS]},
    "iterated": {"WAVE_SOLVERS": [WaveSolver.ITERATED]},
}


@contextmanager
def forced(route, threads=False):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ROUTES[route].items():
            patch.setattr(plan, name, value)
        if threads:
            patch.setattr(_threads, "PARALLEL_COST", 0)
            patch.setattr(_threads, "PIECE_COST", 1)
        yield


def steps(model):
    """The printed plan, by step."""
    return {line[:15].strip(): line[15:] for line in str(model._fitted.plan).splitlines()}
