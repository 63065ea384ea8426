"""What a fit keeps of its absorbed effects."""

from dataclasses import dataclass

from .._inputs.slopes import SlopeBasis
from .._typing import Array

# The hidden effects are random numbers of size 1, so a sum below this is zero.
IDENTIFIED = 1e-5


@dataclass(frozen=True)
class Effects:
    """Absorbed fixed effects. The lists have an entry for each factor, and then for each slope."""

    labels: list[Array]  # (L,)
    values: list[Array]  # (m, L): in the units of y, a factor's have a weighted mean of zero
    hidden: list[Array]  # (L,): a sum of effects is identified where these add up to zero
    rank: int
    counted: int  # the parameters in CR1's factor
    exact: bool  # whether there are few enough levels for their leverages
    total_squares: Array  # (m,): about the mean of y
    slopes: list[SlopeBasis]
    of_features: list[Array] | None = None  # (p, L): what the effects explain of each feature
