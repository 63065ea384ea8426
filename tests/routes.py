"""How to force each route of a fit on small data, and how to see that it was taken."""

from contextlib import contextmanager

import pytest

from uvlearn import _threads
from uvlearn._engines import couplings, errors, forms, merging, wave_sums
from uvlearn._fit import plan
from uvlearn._linalg import blocks
from uvlearn._routes import Engine

MODULES = plan, blocks, couplings, errors, forms, merging, wave_sums
HUGE = 10**9
GENERAL_FIRST = (Engine.OPERATORS, *plan.ENGINES)

# The thresholds to move. Where a route is not open to a fit, the fit takes its usual one.
ROUTES = {
    "usual": {},
    "rows kept": {"MOST_GRAMS": 0, "ROWS_PER_COLUMN": HUGE},
    "by cell": {"MOST_GRAMS": 0, "ROWS_PER_COLUMN": 0, "FEWEST_SUMMED_ROWS": 0, "MOST_CELLS": HUGE},
    "from Gram matrices": {"FEWEST_GRAM_ROWS": 0, "GRAM_ROWS_PER_COLUMN": 0},
    "operators": {"ENGINES": GENERAL_FIRST},
    "direct": {"DIRECT_WAVES": (HUGE, HUGE)},
    "iterated": {"DIRECT_WAVES": (1, 1)},
    "explicit": {"sums_cancel": lambda compressed: True},
    "never explicit": {"MOST_EXPLICIT_ROWS": 0},
    "merged levels": {"FEWEST_MERGED_ROWS": 0, "MERGED_SHARE": HUGE},
    "rests kept": {"KEPT_REST_SAVING": 0},
    "no tables": {"MOST_TABLE_VALUES": 0},
    "small tiles": {"TILE": 8, "LEAST_FACTORED": HUGE},
    "factored metric": {"LEAST_FACTORED": 0, "RANK_SHARE": 1},
    "narrow batches": {"WIDENING": 0, "NARROW_VALUES": 0},
    "small stacks": {"STACK_VALUES": 0, "ROW_VALUES": 0, "STACK": 1},
    "few rests": {"REST_CLUSTERS": 2, "CHUNK_VALUES": 0, "MOST_REST_VALUES": 0},
}


@contextmanager
def forced(route, threads=False):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in ROUTES[route].items():
            owners = [module for module in MODULES if hasattr(module, name)]
            assert owners, name
            for module in owners:
                patch.setattr(module, name, value)
        if threads:
            patch.setattr(_threads, "PARALLEL_COST", 0)
            patch.setattr(_threads, "PIECE_COST", 1)
        yield


def steps(model):
    """The printed plan, by step."""
    return {line[:15].strip(): line[15:] for line in str(model._fitted.plan).splitlines()}
