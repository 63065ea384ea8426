"""The loop over simulated outcomes or reassigned treatments."""

from collections.abc import Callable, Sequence

import numpy as np

from .._progress import Progress
from .._typing import Array


def over_draws(
    task: Callable[[range], Sequence[Array]], n_draws: int, step: int, progress: bool = True
) -> list[Array]:
    """Run `task` on `step` draws at a time, and join its arrays, whose first axis is the draws."""
    parts = []
    with Progress(n_draws, "draws", progress) as counter:
        for start in range(0, n_draws, step):
            draws = range(start, min(start + step, n_draws))
            parts.append(task(draws))
            counter.advance(len(draws))
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
