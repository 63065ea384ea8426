"""The simulation designs of Boot, Niccodemi and Wansbeek (2023, section 5)."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from ._exceptions import check_option

__all__ = ["make_design"]


def make_design(
    n_treated: int = 1,
    *,
    errors: str = "SV1",
    balanced: bool = True,
    n_clusters: int = 14,
    n_samples: int = 2800,
    random_state: Any = None,
) -> Bunch:
    """Draw one of the paper's designs. Every true coefficient is zero.

    Parameters
    ----------
    n_treated : int, default=1
        The first so many clusters are treated: the smallest ones, where sizes differ.
    errors : {"SV1", "SV2", "SV3"}, default="SV1"
        SV1 has noise of variance 1 and cluster effects of variance 0.1. SV2 scales both, from
        twice that in the first cluster down to the last. SV3 is SV1 with x²/2 added to the
        variance of each row's noise.
    balanced : bool, default=True
        Otherwise cluster c has a share of the rows proportional to exp(2c/n_clusters).
    n_clusters : int, default=14
    n_samples : int, default=2800
    random_state : int, numpy.random.Generator or None, default=None

    Returns
    -------
    sklearn.utils.Bunch
        `X` of shape (n_samples, 2), the treatment dummy and a standard normal x; `y`; `groups`;
        and each row's `sigma2` and `tau2`, as `size_study` takes them.

    Examples
    --------
    >>> import uvlearn
    >>> data = uvlearn.datasets.make_design(n_treated=4, random_state=0)
    >>> data.X.shape
    (2800, 2)
    """
    check_option("errors", errors, ["SV1", "SV2", "SV3"])
    if not 0 < n_treated < n_clusters:
        raise ValueError(f"n_treated must be from 1 to {n_clusters - 1}; got {n_treated}.")
    shares = np.exp((0 if balanced else 2) * np.arange(1, n_clusters + 1) / n_clusters)
    sizes = (n_samples * shares / shares.sum()).astype(int)
    sizes[-1] += n_samples - sizes.sum()
    if sizes.min() < 1:
        raise ValueError(f"n_samples={n_samples} leaves some of the {n_clusters} clusters empty.")
    groups = np.repeat(np.arange(n_clusters), sizes)

    rng = np.random.default_rng(random_state)
    x = rng.standard_normal(n_samples)
    scale = 2 ** (1 - groups / (n_clusters - 1)) if errors == "SV2" else np.ones(n_samples)
    sigma2 = scale + (errors == "SV3") * x**2 / 2
    tau2 = 0.1 * scale
    y = np.sqrt(sigma2) * rng.standard_normal(n_samples)
    y += np.sqrt(tau2) * rng.standard_normal(n_clusters)[groups]
    X = np.column_stack([groups < n_treated, x])
    return Bunch(X=X, y=y, groups=groups, sigma2=sigma2, tau2=tau2)
