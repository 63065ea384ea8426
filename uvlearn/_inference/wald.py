"""Joint tests, with the Wald statistic matched to Hotelling's T² distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._covariance.base import Covariance
from .._engines.forms import T0, Ratio
from .._kernels.inference import Flaw, judge_variance, match_chi_square
from .._typing import Array
from .._wording import Note, plain_notes, span_names
from .borrowing import borrowing_notes, borrowing_warnings
from .contrasts import Contrasts
from .dof import Reference
from .estimates import Inference

REDUNDANT = 1e-11
# From this many restrictions on, a few of their pairs first show whether all are worth the time.
MANY = 32
N_PROBES = 16


@dataclass(frozen=True)
class JointTest:
    statistic: Array  # (m,)
    df_num: int
    df_den: Array  # (m,)
    warnings: list[str]
    remarks: list[Note]


def joint_test(inference: Inference, contrasts: Contrasts, values: Array) -> JointTest:
    values = values - contrasts.offsets
    chosen = _independent(inference.fit.on_kept(contrasts.weights), values)
    weights = contrasts.weights[chosen]
    count = len(chosen)
    covariance = inference.covariance
    reference = inference.reference
    fit = inference.fit
    statistic, df = np.full((2, len(values)), np.nan)

    directions, lengths = inference.directions(contrasts.weights)
    exists = covariance.exists(directions)
    alone = exists.diagonal()
    together = np.where(alone.all(), exists.all(axis=1), alone)
    problems = inference.design_problems(contrasts.weights, directions, together)
    notes = inference.explain(contrasts.names, problems[None])
    if problems.max() >= Flaw.NO_ESTIMATOR:
        return JointTest(statistic, count, df, notes, [])
    notes += covariance.found.cautions
    notes += covariance.doubts(contrasts.names, directions)
    remarks = plain_notes(inference.counting_notes())
    if covariance.blends:
        moments = covariance.moments
        borrowed = covariance.borrowed(directions)
        notes += borrowing_warnings(moments, contrasts.names, borrowed, directions)
        remarks += borrowing_notes(covariance, contrasts.names, borrowed, directions)

    # Orthonormal contrasts state the same hypothesis, in well-scaled numbers.
    space, triangle = np.linalg.qr(directions[chosen].T)
    gaps = (fit.coef @ weights.T - values[:, chosen]) / lengths[chosen] / fit.unit[:, None]
    gaps = solve_triangular(triangle, gaps.T, trans="T").T
    wald, found = _wald_statistic(inference, inference.matrix, space, gaps)
    for (
        rival
    ) in covariance.found.rivals:  # the smallest statistic, among the matrices that give one
        other, problems = _wald_statistic(inference, rival, space, gaps)
        wald = np.fmin(wald, other)
        found = np.minimum(found, problems)
    singular = (found == Flaw.ZERO) & (count > 1)
    if count >= covariance.n_clusters:  # then no remedy for a negative variance would give a test
        singular |= found == Flaw.NEGATIVE
    live = found == Flaw.NONE
    found[singular] = Flaw.NONE
    if singular.any():
        # A variance that is zero by itself is no fault of the number of restrictions.
        alone_found = inference.examine(contrasts).problems
        zero = (alone_found == Flaw.ZERO) & singular[:, None]
        notes += inference.explain(contrasts.names, np.where(zero, Flaw.ZERO, 0))
        singular &= ~zero.any(axis=1)
    notes += inference.explain([span_names(contrasts.names)], found[:, None])

    statistic[live] = wald[live] / count
    if reference.fixed is not None:
        df[live] = (
            reference.fixed if reference.rule != "clusters" or count <= reference.fixed else 0
        )
    elif live.any():
        with covariance.serial_blas():
            eta = _wishart_dof(covariance, reference, space.T, live)
        df[live] = eta - count + 1
        statistic[live] *= df[live] / np.where(eta > 0, eta, 1)
    unsupported = singular | (live & ~(df > 0))
    statistic[unsupported] = df[unsupported] = np.nan
    if unsupported.any():
        how = ", as with window=(-4, -2)" if covariance.given.names.aliases else ""
        notes.append(
            f"No joint test: the clusters carry too little information for {count} "
            f"restriction{'s' * (count > 1)} under {inference.method}. Test fewer at once{how}."
        )
    return JointTest(statistic, count, df, notes, remarks)


def _wald_statistic(
    inference: Inference, matrix: Array, space: Array, gaps: Array
) -> tuple[Array, Array]:
    """NaN where the covariance is not positive, and the problem of its smallest variance."""
    variances, axes = np.linalg.eigh(space.T @ matrix @ space)
    found = np.vectorize(judge_variance)(variances[:, 0], inference.floor, inference.perfect)
    variances[found != Flaw.NONE] = np.nan
    return (np.einsum("ms,mst->mt", gaps, axes) ** 2 / variances).sum(axis=1), found


def _independent(weights: Array, values: Array) -> Array:
    """The rows of a largest independent set of restrictions."""
    used = weights[:, weights.any(axis=0)]
    rows = used / np.abs(used).max(axis=0)
    sizes = np.abs(rows).max(axis=1)
    triangle, order = qr(rows.T / sizes, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > REDUNDANT).sum())
    if rank < len(rows):
        implied = solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:])
        scaled = (values / sizes)[:, order]
        gap = np.abs(scaled[:, :rank] @ implied - scaled[:, rank:])
        if (gap > 1e-9 * np.abs(scaled).max(axis=1, keepdims=True)).any():
            raise ValueError(
                "The restrictions contradict each other: some contrasts are combinations of "
                "others, but their entries in value are not. Drop the redundant ones."
            )
    return np.sort(order[:rank])


def _for_pairs(
    traces: Callable[[Array, Array, Ratio], Array], contrasts: Array, ratio: Ratio
) -> Array:
    """(_, q, q): the traces for each entry of the contrasts' covariance."""
    s, t = np.triu_indices(len(contrasts))
    found = traces(contrasts[s], contrasts[t], ratio).T
    out = np.empty((len(found), len(contrasts), len(contrasts)))
    out[:, s, t] = out[:, t, s] = found
    return out


def _is_hopeless(
    covariance: Covariance, contrasts: Array, sigma2: float, tau2: float, ratio: Ratio
) -> bool:
    """Whether η is surely below the q − 1 that a test needs.

    η is the same for any rotation of the standardised contrasts. So random orthogonal pairs of
    them estimate the mean term of its denominator, and have an η of their own.
    """
    if tau2 < 0:
        return False
    count = len(contrasts)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(count, 2 * N_PROBES)))[0]
    probes = rotation.T @ contrasts
    means = covariance.means(probes, probes, ratio) @ [sigma2, tau2]
    traces = covariance.traces(probes[:N_PROBES], probes[N_PROBES:], ratio)
    variances = 2 * traces[:, T0:] @ [sigma2**2, 2 * sigma2 * tau2, tau2**2]
    if not means.min() > 0.5 * means.max():
        return False
    inverse = variances / means.max() ** 2
    least = inverse.mean() - 4 * inverse.std() / N_PROBES**0.5
    return bool(least * (count - 1) > 1.2)


def _diagonalise(contrasts: Array, means: Array) -> tuple[Array, Array]:
    """The same hypothesis in contrasts that make both means diagonal, and those diagonals."""
    independent, shared = means
    for base in independent, independent + shared:
        values, vectors = np.linalg.eigh(base)
        if _is_regular(values):
            white = vectors / np.sqrt(values)
            turn = white @ np.linalg.eigh(white.T @ shared @ white)[1]
            return turn.T @ contrasts, ((means @ turn) * turn).sum(axis=1)
    return contrasts, np.ones((2, len(contrasts))) * [[1], [0]]


def _is_regular(values: Array) -> Array:
    return values.min(axis=-1) > 1e-10 * np.maximum(values.max(axis=-1), 1)


def _wishart_dof(
    covariance: Covariance, reference: Reference, contrasts: Array, outcomes: Array
) -> Array:
    """η = Σ(Ω_ss Ω_tt + Ω_st²)/Σ var(v̂_st), for contrasts standardised by their mean Ω.

    Each outcome's Ω is a mixture of the same two matrices. Once those are diagonal, an outcome
    only rescales the contrasts, so all outcomes share the traces.
    """
    ratio = reference.ratio
    known = covariance.given.traces
    if known is None:
        known = {}
    elif reference.rule != "rv0":
        ratio = None  # so that they serve every outcome
    key = contrasts.shape, contrasts.tobytes(), ratio
    if key in known:
        contrasts, means, _ = known[key]
    else:
        contrasts, means = _diagonalise(contrasts, _for_pairs(covariance.means, contrasts, ratio))
    products = reference.products if len(reference.products) == 1 else reference.products[outcomes]
    sigma2 = np.sqrt(products[:, 0])
    tau2 = np.copysign(np.sqrt(products[:, 2]), products[:, 1])
    scales = np.column_stack([sigma2, tau2]) @ means
    scales[~_is_regular(scales)] = means[0] if _is_regular(means[0]) else 1

    if (
        key not in known
        and len(contrasts) >= MANY
        and all(
            _is_hopeless(covariance, contrasts / np.sqrt(scale)[:, None], noise, shared, ratio)
            for scale, noise, shared in zip(scales, sigma2, tau2, strict=True)
        )
    ):
        return np.zeros(len(products))

    if key not in known:
        known[key] = contrasts, means, _for_pairs(covariance.traces, contrasts, ratio)
    p, q, t0, t1, t2 = known[key][2]
    pairs = (0.5, p, p), (1, p, q), (0.5, q, q)
    squared_means = [part * (np.outer(a.diagonal(), b.diagonal()) + a * b) for part, a, b in pairs]
    inverse = 1 / scales
    terms = ((inverse @ np.array([*squared_means, t0, 2 * t1, t2])) * inverse).sum(axis=2).T
    return np.array(
        [
            match_chi_square(row[None], sums[None, :3], sums[None, 3:], reference.mean_mass).item()
            for row, sums in zip(products, terms, strict=True)
        ]
    )
