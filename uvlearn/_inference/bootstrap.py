"""The restricted wild cluster bootstrap (MacKinnon, Nielsen and Webb, 2023), on sums by cluster.

Let g = Zl have unit length, and let d be the estimate less its value under the null. The restricted
residuals are u = e + dg, or for the "s" and "b" kinds those from the restricted fit without each
cluster. With multipliers v, the draw's estimate less the null is Σ v_c g_c'u_c. Its score in
cluster c is v_c a_c'u_c − (C_c'a_c)'Γ Σ_b v_b C_b'u_b, where a is g, or stretched for the
jackknife. All is linear in d, so five numbers describe a draw under every null hypothesis.
"""

import enum
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._covariance.base import Covariance
from .._covariance.sandwich import CR1, OperatorSandwich
from .._effects.layout import TOO_MANY_LEVELS
from .._engines.adjusted import adjust
from .._engines.given import Given
from .._exceptions import check_draws, check_option
from .._kernels.cells import cluster_products
from .._kernels.inference import Flaw
from .._linalg.tables import Table
from .._linalg.tolerances import LOADING_ROUNDING
from .._moments.idle import idle_clusters
from .._progress import Progress
from .._routes import Engine, Route
from .._typing import Array
from .._wording import list_names
from .contrasts import Contrasts
from .dof import fit_reference
from .estimates import Inference

# For each kind: whether the residuals, and whether the standard error, are the jackknife's.
KINDS = {
    "wcr-c": (False, False),
    "wcr-v": (False, True),
    "wcr-s": (True, False),
    "wcr-b": (True, True),
}
MULTIPLIERS = {
    "rademacher": np.array([-1.0, 1]),
    "webb": np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1],
}
FEW_CLUSTERS = 12
BLOCK_VALUES = 2**17
KEPT_DRAWS = 200_000
# Statistics this close count as equal: two Rademacher draws reproduce the sample.
TIE = 1e-9
# A draw's squares below this share of the sample's are rounding.
VANISHED = 1e-14


def _fields(value: Any) -> dict[str, Any]:
    """Without the cached draws, which are large and can be made again."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


@dataclass(frozen=True)
class Scheme:
    """The multipliers of all draws, which can be made again and again."""

    kind: str | None  # None lets each contrast have the kind that suits it
    multipliers: str
    n_draws: int
    n_clusters: int
    seed: int | None  # None enumerates

    def __getstate__(self) -> dict[str, Any]:
        return _fields(self)

    def blocks(self, width: int) -> Iterable[Array]:
        """(C, draws) at a time. `width` is the largest other dimension that they will meet."""
        if self.n_draws * max(self.n_clusters, width) <= BLOCK_VALUES:
            return self._all
        return self._make(width)

    @cached_property
    def _all(self) -> list[Array]:
        return list(self._make(1))

    def _make(self, width: int) -> Iterator[Array]:
        values = MULTIPLIERS[self.multipliers]
        count = self.n_clusters
        rng = np.random.default_rng(self.seed or 0)
        step = max(1, BLOCK_VALUES // count)
        for start in range(0, self.n_draws, step):
            size = min(step, self.n_draws - start)
            picks: Array
            if self.seed is None:
                picks = (np.arange(start, start + size) >> np.arange(count)[:, None]) & 1
            elif len(values) == 2:
                bits = np.frombuffer(rng.bytes(-(-count * size // 8)), np.uint8)
                picks = np.unpackbits(bits, count=count * size).reshape(count, size)
            else:
                picks = rng.integers(len(values), size=(count, size), dtype=np.uint8)
            block = 2.0 * picks - 1 if len(values) == 2 else values[picks]
            yield from np.array_split(block, -(-size * width // (8 * BLOCK_VALUES)), axis=1)


def make_scheme(
    kind: str | None, multipliers: str, n_draws: int, random_state: Any, given: Given
) -> Scheme:
    if kind is not None:
        check_option("kind", kind, KINDS)
    check_option("multipliers", multipliers, ["auto", *MULTIPLIERS])
    check_draws(n_draws)
    n_clusters = int(drawn_clusters(given).sum())
    if multipliers == "auto":
        multipliers = "webb" if n_clusters < FEW_CLUSTERS else "rademacher"
    if multipliers == "rademacher" and n_clusters < 62 and 2**n_clusters <= n_draws:
        return Scheme(kind, multipliers, 2**n_clusters, n_clusters, None)
    return Scheme(kind, multipliers, int(n_draws), n_clusters, draw_seed(random_state))


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    return int(np.random.default_rng(random_state).integers(2**63))


@dataclass(frozen=True)
class Draws:
    """One contrast and outcome. The pairs are the terms without d, and those in d."""

    scheme: Scheme
    estimates: Array  # (2, C): g_c'u_c
    own: Array  # (2, C): a_c'u_c
    sums: tuple[Table, Table]  # (K, C): C_c'u_c
    reach: Table  # (C, K): C_c'a_c
    metric: Any
    variance: float  # the sample's, as the draws compute theirs

    def __getstate__(self) -> dict[str, Any]:
        return _fields(self)

    def _terms(self) -> Iterator[Array]:
        """(5, draws): the estimate's two terms, and the variance's three."""
        with Progress(self.scheme.n_draws, "bootstrap draws", pulses=False) as progress:
            for v in self.scheme.blocks(self.reach.shape[1]):
                scores = [self.reach @ (self.metric @ (sums @ v)) for sums in self.sums]
                for score, own in zip(scores, self.own, strict=True):
                    score -= own[:, None] * v
                pairs = (scores[0], scores[0]), scores, (scores[1], scores[1])
                yield np.vstack([self.estimates @ v, *(np.einsum("cb,cb->b", *p) for p in pairs)])
                progress.advance(v.shape[1])

    @cached_property
    def _kept(self) -> list[Array]:
        return list(self._terms())

    def count(self, gaps: Array) -> tuple[Array, Array]:
        """For each d, the draws with |t*| ≥ |t|, and the draws that have a statistic.

        In matched pairs some multipliers cancel every residual, and t* is 0/0.
        """
        d = gaps[:, None]
        rounding = VANISHED * ((self.own[0] + d * self.own[1]) ** 2).sum(axis=1, keepdims=True)
        exceeding = np.zeros(len(gaps))
        defined = np.zeros(len(gaps))
        for terms in self._kept if self.scheme.n_draws <= KEPT_DRAWS else self._terms():
            square = (terms[0] + d * terms[1]) ** 2
            variance = terms[2] + d * (2 * terms[3] + d * terms[4])
            has_statistic = np.maximum(square, variance) > rounding
            exceeds = square * self.variance >= (1 - TIE) * d**2 * variance
            exceeding += np.count_nonzero(exceeds & has_statistic, axis=1)
            defined += np.count_nonzero(has_statistic, axis=1)
        return exceeding, defined

    def pvalues(self, gaps: Array) -> Array:
        exceeding, defined = self.count(gaps)
        return np.where(defined > 0, exceeding / np.maximum(defined, 1), 1)

    def has_gaps(self, level: float, null: float) -> bool:
        """Whether the test rejects the null, or a visible part of the values, in its interval."""
        low, high = self.accepted(level)
        grid = np.linspace(low, high, 41)[1:-1] if np.isfinite(high - low) else np.empty(0)
        rejected = self.pvalues(np.append(null, grid)) < level - 1e-12
        return bool((rejected[0] and low < null < high) or rejected[1:].sum() > 1)

    def accepted(self, level: float) -> Array:
        """The smallest and the largest d that a test at this level does not reject."""
        reach = np.sqrt(self.variance) * np.append(0, 2.0 ** np.arange(-1, 20, 0.5))
        grids = np.array([-reach, reach])
        ends = np.zeros(2)
        for narrowing in range(9):
            passes = self.pvalues(grids.ravel()).reshape(2, -1) >= level - 1e-12
            passes[:, 0] = True
            last = passes.shape[1] - 1 - passes[:, ::-1].argmax(axis=1)
            if not narrowing:
                ends = np.where(passes[:, -1], [-np.inf, np.inf], 0)
            last = np.minimum(last, passes.shape[1] - 2)
            grids = np.linspace(grids[[0, 1], last], grids[[0, 1], last + 1], 17).T
        return ends + grids[:, 0]


@dataclass(frozen=True)
class Bootstrap:
    """q contrasts for m outcomes."""

    scheme: Scheme
    names: list[str]
    estimate: Array  # (m, q)
    stderr: Array  # (m, q)
    pvalue: Array  # (m, q)
    scale: Array  # (m, q): the units of d
    gaps: Array  # (m, q): d under the null
    n_defined: Array  # (m, q): the draws that have a statistic
    draws: dict[tuple[int, int], Draws]
    warnings: list[str]
    kinds: list[str]  # of each contrast

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Before format 4, all contrasts had the scheme's kind."""
        vars(self).update({"kinds": [state["scheme"].kind] * len(state["names"]), **state})

    def remarks(self) -> list[str]:
        """What a result notes without a warning. The gaps cost as much as the intervals."""
        gaps = np.zeros(self.pvalue.shape, bool)
        for place, draws in self.draws.items():
            gaps[place] = draws.has_gaps(0.05, self.gaps[place])
        sentences = {
            "No draw was as extreme as the sample for {}, so the p-value is only known to be "
            "below one over the number of draws.": self.pvalue == 0,
            "For {}, some draws cancel every residual and have no statistic, as happens in matched "
            "pairs. They are left out.": self.n_defined < self.scheme.n_draws,
            "For {}, the values that the test does not reject have gaps. The 95% interval spans "
            "them all, so go by the p-value.": gaps,
        }
        return [
            sentence.format(list_names([self.names[j] for j in np.flatnonzero(found.any(axis=0))]))
            for sentence, found in sentences.items()
            if found.any()
        ]

    def interval(self, level: float) -> Array:
        """(2, m, q): the values that a test at 1 − level does not reject."""
        out = np.full((2, *self.estimate.shape), np.nan)
        for place, draws in self.draws.items():
            out[:, *place] = (
                self.estimate[place] - self.scale[place] * draws.accepted(1 - level)[::-1]
            )
        return out


def drawn_clusters(given: Given) -> Array:
    """(C,): the clusters that get a multiplier. The others would only use up draws."""
    moments = given.moments
    if moments.compressed is not None:
        drawn = ~idle_clusters(moments.fit, moments.residuals, moments.compressed)
        if drawn.sum() > 1:
            return drawn
    return np.ones(moments.design.n_clusters, bool)


def check_bootstrap(two_way: bool, exact: bool) -> None:
    if two_way:
        raise ValueError(
            "The wild cluster bootstrap takes one clustering, but groups has two columns. Fit "
            "again with the one that has fewer clusters."
        )
    if not exact:
        raise ValueError(
            f"The wild cluster bootstrap is out of reach: {TOO_MANY_LEVELS}. Use t_test."
        )


def bootstrap(
    given: Given, contrasts: Contrasts, values: Array, scheme: Scheme, keep: bool = True
) -> Bootstrap:
    """With `keep`, the result can give intervals."""
    whole = given
    given = given.testing(contrasts.weights)
    if given.moments.design.has_inference:
        covariance: Covariance = OperatorSandwich(given, Route(Engine.OPERATORS), CR1)
    else:
        covariance = Covariance(given, Route(None))
    inference = Inference("CR1", covariance, fit_reference("clusters", covariance), psd=False)
    found = inference.examine(contrasts)
    scale = np.outer(inference.fit.unit, inference.directions(contrasts.weights)[1])
    stderr = found.stderr
    pvalue = np.full(found.stderr.shape, np.nan)
    kept = {}
    gaps = (found.estimate - values) / np.where(scale > 0, scale, 1)
    n_defined = np.full(stderr.shape, scheme.n_draws)
    alone = (found.problems == Flaw.ONE_CLUSTER).any(axis=0)
    reliance = np.full(len(alone), Reliance.NONE)
    for j in np.flatnonzero(alone):
        reliance[j] = _reliance(whole, contrasts.weights[j])
    in_part = np.isin(reliance, [Reliance.PART, Reliance.EACH_PART])
    kinds = [scheme.kind or ("wcr-c" if is_part else "wcr-s") for is_part in in_part]
    for j in np.flatnonzero(~np.isnan(stderr).all(axis=0)):
        jackknife = KINDS[kinds[j]][1]
        if alone[j] and jackknife:
            stderr[:, j] = np.nan
            continue
        outcomes = np.flatnonzero(~np.isnan(stderr[:, j]))
        for o, draws in zip(
            outcomes, _prepare(given, found.directions[j], scheme, kinds[j], outcomes), strict=True
        ):
            (exceeding,), (n_defined[o, j],) = draws.count(gaps[o, j : j + 1])
            pvalue[o, j] = exceeding / n_defined[o, j] if n_defined[o, j] else 1
            if jackknife:
                stderr[o, j] = np.sqrt(draws.variance * (1 - 1 / scheme.n_clusters)) * scale[o, j]
            if keep:
                kept[int(o), int(j)] = draws
    others = np.where(found.problems == Flaw.ONE_CLUSTER, 0, found.problems)
    warnings = inference.explain(found.names, others)
    warnings += _reliance_warnings(found.names, reliance, scheme.kind, covariance.if_one_cluster)
    return Bootstrap(
        scheme, found.names, found.estimate, stderr, pvalue, scale, gaps, n_defined, kept, warnings,
        kinds,
    )  # fmt: skip


class Reliance(enum.IntEnum):
    """How much of a contrast single clusters identify alone."""

    NONE = 0
    PART = 1  # and several clusters together identify the rest
    EACH_PART = 2  # but not all by the same cluster
    WHOLE = 3


def _reliance(given: Given, weights: Array) -> Reliance:
    """Of a contrast that some cluster is needed for. Its parts are its coefficients."""
    parts = np.eye(len(weights))[(weights != 0) & given.moments.fit.kept]
    given = given.testing(parts)
    directions = parts @ given.moments.fit.basis
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    _, lost, losers = adjust(given.operators, given.tested_rows(given.operators, directions), 1)
    needs = np.zeros((given.moments.design.n_clusters, len(parts)), bool)
    np.logical_or.at(needs, losers, np.abs(lost) > LOADING_ROUNDING)
    if needs.all(axis=1).any():
        return Reliance.WHOLE
    return Reliance.EACH_PART if needs.any(axis=0).all() else Reliance.PART


def _reliance_warnings(
    names: list[str], reliance: Array, kind: str | None, remedy: str
) -> list[str]:
    def listed(*cases: Reliance) -> str:
        return list_names([names[j] for j in np.flatnonzero(np.isin(reliance, cases))])

    has_jackknife = kind is not None and KINDS[kind][1]
    found = []
    if whole := listed(Reliance.WHOLE):
        found.append(
            f"A single cluster determines {whole}, and the bootstrap then almost never rejects"
            f"{', nor does its jackknife exist' if has_jackknife else ''}. {remedy}. Then use "
            "t_test."
        )
    if kind in (None, "wcr-c"):
        if each := listed(Reliance.EACH_PART):
            found.append(
                f"Each part of {each} rests on a single cluster, so the bootstrap has little "
                "power. Use t_test, with the default cov_type."
            )
    elif partly := listed(Reliance.PART, Reliance.EACH_PART):
        fault = "does not exist" if has_jackknife else "almost never rejects"
        found.append(
            f'A single cluster determines a part of {partly}, and "{kind}" then {fault}. Use '
            'kind="wcr-c".'
        )
    return found


def _prepare(
    given: Given, direction: Array, scheme: Scheme, kind: str, outcomes: Array
) -> Iterator[Draws]:
    operators = given.exact_operators
    compressed = operators.compressed
    moments = given.moments
    drawn = drawn_clusters(given)
    g = given.tested_rows(operators, direction[None])
    without_own, jackknife = KINDS[kind]
    a = adjust(operators, g, 1).rows if jackknife else g
    given_rows = u = np.hstack([g, compressed.residuals[:, outcomes]])
    if without_own:
        tested = given.tested_in_blocks(operators, direction[None])
        restricted = operators.metric.metric - tested @ tested.swapaxes(1, 2)
        u = adjust(operators, u, 1, restricted).rows
    products, sample = (
        cluster_products(compressed.offsets, v, np.hstack([g, a])) for v in (u, given_rows)
    )
    reach = operators.rows.by_cluster(compressed.offsets, a[:, 0])
    moving = operators.rows.by_cluster(compressed.offsets, u[:, 0])
    for place, o in enumerate(outcomes, 1):
        # The clusters are ordered by their data, so that their labels cannot change the draws.
        squares = moments.residuals.squares[:, o]
        keys = sample[place, :, 0], sample[0, :, 0], squares / squares.sum()
        order = np.lexsort([*np.round(keys, 8), moments.design.rows])
        order = order[drawn[order]]
        pair = products[[place, 0]][:, order]
        fixed = operators.rows.by_cluster(compressed.offsets, u[:, place])
        sums = _transpose(fixed[order]), _transpose(moving[order])
        variance = float(sample[place, :, 1] @ sample[place, :, 1])
        yield Draws(
            scheme, pair[..., 0], pair[..., 1], sums, reach[order], operators.whole_metric, variance
        )


def _transpose(table: Table) -> Table:
    return table.T.tocsr() if sparse.issparse(table) else table.T
