"""The designs of Boot, Niccodemi and Wansbeek (2023, section 5), and frames of planned trials."""

from typing import Any, Literal

import numpy as np
from sklearn.utils import Bunch

from ._exceptions import check_option, import_optional

__all__ = ["make_design", "make_trial"]


def make_design(
    n_treated: int = 1,
    *,
    errors: Literal["SV1", "SV2", "SV3"] = "SV1",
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


def make_trial(
    n_clusters: int,
    size: Any = 1,
    *,
    n_treated: int | None = None,
    stratum_size: int | None = None,
    n_periods: int = 1,
    design: Literal["parallel", "stepped", "switchback"] = "parallel",
    start: int = 0,
) -> Any:
    """Make the frame of a trial that has no data yet, for `power_study`.

    Parameters
    ----------
    n_clusters : int
    size : int or array-like of shape (n_clusters,), default=1
        The rows of a cluster in each period.
    n_treated : int, default=None
        In a parallel trial. None is half. They are spread evenly over the strata.
    stratum_size : int, default=None
        So many clusters in a row form a stratum: 2 gives matched pairs. None is one stratum.
    n_periods : int, default=1
    design : {"parallel", "stepped", "switchback"}, default="parallel"
        In a stepped wedge all clusters start untreated, and an equal share crosses over in each
        later period. In a switchback each is treated in half of the periods, drawn from seed 0.
    start : int, default=0
        The first treated period of a parallel trial. Earlier ones are a baseline.

    Returns
    -------
    pandas.DataFrame
        With the columns "cluster", "stratum", "period" and "treated".

    Examples
    --------
    >>> import uvlearn
    >>> uvlearn.datasets.make_trial(12, 20, n_periods=5, design="stepped").shape
    (1200, 4)
    """
    check_option("design", design, ["parallel", "stepped", "switchback"])
    sizes = np.asarray(size)
    if sizes.shape not in ((), (n_clusters,)) or (sizes < 1).any() or (sizes % 1).any():
        raise ValueError(f"size must be a positive whole number, or {n_clusters} of them.")
    n_treated = n_clusters // 2 if n_treated is None else n_treated
    if not 0 < n_treated < n_clusters:
        raise ValueError(f"n_treated must be from 1 to {n_clusters - 1}; got {n_treated}.")
    if not 0 <= start < n_periods or (design != "parallel" and n_periods < 2):
        raise ValueError(f"A {design} trial that starts in period {start} needs more n_periods.")
    clusters = np.arange(n_clusters)
    periods = np.arange(n_periods)
    if design == "parallel":
        is_treated = clusters * n_treated % n_clusters < n_treated
        paths = is_treated[:, None] & (periods >= start)
    elif design == "stepped":
        paths = periods > clusters[:, None] % (n_periods - 1)
    else:
        paths = np.random.default_rng(0).permuted(np.tile(periods % 2, (n_clusters, 1)), axis=1)
    counts = np.broadcast_to(sizes, n_clusters).astype(np.int64).repeat(n_periods)
    cluster, period = np.divmod(np.arange(len(counts)).repeat(counts), n_periods)
    columns = {
        "cluster": cluster,
        "stratum": cluster // (stratum_size or n_clusters),
        "period": period,
        "treated": paths[cluster, period].astype(np.int64),
    }
    return import_optional("pandas", "pandas").DataFrame(columns)
