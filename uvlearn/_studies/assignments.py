"""The ways in which a treatment could have been assigned: its paths, permuted within strata."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import special

from .._formula.dependence import variables_of
from .._formula.design import Request
from .._formula.frames import missing_rows, simplify
from .._formula.labels import Argument, combine, read_argument
from .._formula.lags import read_time
from .._inputs import encode
from .._time.calendar import NoOrderError
from .._typing import Array

_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Assignments:
    """An assignment gives each cluster the path of another, by its number.

    Clusters are numbered by what their rows hold, so that a seed's draws do not depend on their
    labels or on the order of the rows. All arrays by row are for the rows of the frame.
    """

    def __init__(
        self,
        request: Request,
        clusters: Argument | None,
        treatment: str,
        strata: Any,
        fitted: Array,
    ) -> None:
        """`fitted` flags the rows whose clusters take part."""
        self._request = request
        self.treatment = treatment
        column = simplify(request.frame.column(treatment, "treatment is"))
        # In a column of cohorts, a blank is the never treated.
        is_cohort = treatment in request.given.get("cohort", ())
        self._own, self.values = column.factorize(sort=True, use_na_sentinel=not is_cohort)
        self.waves, self._is_ordered = _read_waves(request)
        codes = np.arange(len(column)) if clusters is None else _codes(clusters, "groups")
        self.unit = "row" if clusters is None else next(iter(clusters))
        codes[~np.isin(codes, codes[fitted])] = -1
        self.moves = (codes >= 0) & (self._own >= 0) & (self.waves >= 0)
        self.row_marks = self._mark_rows()
        self.clusters, self.strata = self._number(codes, strata)

    @cached_property
    def _kinds(self) -> Array:
        """(C,): the same number for the same path."""
        return np.unique(self.paths, axis=0, return_inverse=True)[1].ravel()

    def _mark_rows(self) -> Array:
        """A number for each row, from the ranks of its values."""
        request = self._request
        parsed = request.parsed
        names = sorted(
            variables_of(parsed, parsed.outcomes + parsed.terms) & {*request.frame.names}
        )
        columns = [simplify(request.frame.column(name, "")) for name in names]
        if not request.has_counts:
            columns += [parts[0] for parts in request.given.get("sample_weight", {}).values()]
        marks = _mix(_mix(self._own.astype(np.uint64)) + self.waves.astype(np.uint64))
        for column in columns:
            if column.dtype.kind in "biuf":
                marks += _mix(column.factorize(sort=True)[0].astype(np.uint64) + _MIXER)
        return _mix(marks)

    def _number(self, codes: Array, strata: Any) -> tuple[Array, Array]:
        """Each row's cluster, or −1; and each cluster's stratum, in order."""
        moves = self.moves
        inside = np.unique(codes[moves], return_inverse=True)[1]
        marks = self.row_marks[moves]
        for (counts,) in self._request.given.get("sample_weight", {}).values():
            if self._request.has_counts:
                marks = marks * simplify(counts).to_numpy(np.uint64, na_value=0)[moves]
        keys = np.zeros(inside.max() + 1, np.uint64)
        np.add.at(keys, inside, marks)
        of_clusters = np.zeros(len(keys), np.int64)
        if strata is not None:
            by_row = _codes(read_argument(self._request.frame, "strata", strata), "strata")[moves]
            of_clusters[inside] = by_row
            if (by_row < 0).any() or (of_clusters[inside] != by_row).any():
                raise ValueError(
                    f"strata is missing or varies within some {self.unit}, but each was assigned "
                    "in one stratum. Give all its rows that stratum."
                )
        stratum_keys = np.zeros(of_clusters.max() + 1, np.uint64)
        np.add.at(stratum_keys, of_clusters, _mix(keys))
        order = np.lexsort([keys, of_clusters, stratum_keys[of_clusters]])
        clusters = np.full(len(codes), -1)
        clusters[moves] = np.argsort(order)[inside]
        return clusters, np.cumsum(np.diff(of_clusters[order], prepend=-1) != 0)

    @cached_property
    def paths(self) -> Array:
        """(C, T): each cluster's treatment in each wave, as a place among `values`."""
        clusters = self.clusters[self.moves]
        own = self._own[self.moves]
        paths = np.full((len(self.strata), 1), -1)
        paths[clusters, 0] = own
        if (paths[clusters, 0] == own).all():
            return paths
        waves = self.waves[self.moves]
        paths = np.full((len(self.strata), waves.max() + 1), -1)
        paths[clusters, waves] = own
        if (paths[clusters, waves] != own).any():
            remedy = "Pass time=, so that each has a path. " * (not waves.any())
            raise ValueError(
                f"{self.treatment!r} varies within "
                f"{self.unit}{' in one wave' * bool(waves.any())}, so it was not assigned to "
                f"those, and cannot be reassigned among them. {remedy}"
                'Give as groups= what was assigned, as "city^window" in a switchback.'
            )
        is_needed = np.zeros((self.strata[-1] + 1, paths.shape[1]), bool)
        is_needed[self.strata[clusters], waves] = True
        for cluster in np.flatnonzero(((paths < 0) & is_needed[self.strata]).any(axis=1)):
            paths[cluster] = self._completed(paths[cluster])
        return paths

    def _completed(self, path: Array) -> Array:
        """A path that is off and then on is known by its start, also in waves that it misses."""
        (seen,) = (path >= 0).nonzero()
        (changes,) = np.diff(path[seen]).nonzero()
        if not len(changes):
            return np.full(len(path), path[seen[0]])
        if len(changes) > 1 or path[seen[0]] != 0 or not self._is_ordered:
            raise ValueError(
                f"Some {self.unit} misses waves, and its {self.treatment!r} is not simply off and "
                "then on in a time that has an order. So what another would get in those waves is "
                "unknown. Add those rows with their treatment, and leave their outcome missing."
            )
        return np.where(np.arange(len(path)) < seen[changes[0] + 1], 0, path[seen[-1]])

    @property
    def count(self) -> float:
        """How many distinct assignments there are. It is an integer up to 10¹²."""
        alike = np.unique(self.strata * len(self._kinds) + self._kinds, return_counts=True)[1]
        log = special.gammaln(np.bincount(self.strata) + 1).sum() - special.gammaln(alike + 1).sum()
        return round(math.exp(log)) if log < 28 else math.exp(log) if log < 700 else math.inf

    def every(self) -> Iterator[Array]:
        """Each distinct assignment, the real one among them."""
        strata = np.split(np.arange(len(self.strata)), np.flatnonzero(np.diff(self.strata)) + 1)
        for parts in product(*(list(self._arrangements(members)) for members in strata)):
            yield np.concatenate(parts)

    def _arrangements(self, members: Array) -> Iterator[Array]:
        """Those of some clusters' paths. The rarest kind of path is placed first."""
        kinds, counts = np.unique(self._kinds[members], return_counts=True)
        if len(kinds) == 1:
            yield members
            return
        is_rare = self._kinds[members] == kinds[counts.argmin()]
        for others in self._arrangements(members[~is_rare]):
            for places in combinations(range(len(members)), counts.min()):
                before = np.array(places) - np.arange(len(places))
                yield np.insert(others, before, members[is_rare])

    def drawn(self, rng: np.random.Generator) -> Array:
        return np.lexsort([rng.random(len(self.strata)), self.strata])

    def treatments(self, assignment: Array, rows: Any = slice(None)) -> Array:
        """Some rows' treatments, as places among `values`, or −1 where one is missing."""
        moved = self.paths[
            assignment[self.clusters[rows]], self.waves[rows].clip(0, self.paths.shape[1] - 1)
        ]
        return np.where(self.moves[rows], moved, self._own[rows])

    def column(self, places: Array) -> Any:
        """The treatments at these places, as a column."""
        if places.min() >= 0:
            return self.values.take(places)
        return self.values.to_series().reset_index(drop=True).reindex(places)


def _read_waves(request: Request) -> tuple[Array, bool]:
    """Each row's wave, and whether their numbers are in the order of time."""
    for name, parts in request.given.get("time", {}).items():
        try:
            if len(parts) == 1:
                return read_time(parts[0], name).codes, True
        except NoOrderError:
            pass
        return _codes({name: parts}, "time"), False
    return np.zeros(request.frame.n_rows, np.int64), False


def _codes(argument: Argument, name: str) -> Array:
    """Of the combinations of all its columns, with −1 where one is missing."""
    parts = [part for column in argument.values() for part in column]
    known = np.ones(len(parts[0]), bool)
    for blank in map(missing_rows, parts):
        known &= True if blank is None else ~blank
    codes = np.full(len(known), -1)
    codes[known] = encode(combine([part[known] for part in parts], name), name).codes
    return codes


def _mix(values: Array) -> Array:
    """Spread the bits of whole numbers, so that their sums tell sets of them apart."""
    for shift in 30, 27:
        values = (values ^ (values >> np.uint64(shift))) * _MIXER + np.uint64(1)
    return values ^ (values >> np.uint64(31))
