"""The crossed levels in blocks, so that each cluster's levels all lie in one.

Several factors, such as cohort^year and region^year, can link all levels into one large block.
Their *intersections* then serve as the levels of one factor, whose blocks are small. Only the
metric links those, in *families* of blocks.
"""

from typing import NamedTuple

import numpy as np

from .._inputs.labels import encode
from .._kernels.labels import link_codes, link_cycles
from .._typing import Array

# The metric of the intersections may have so many entries, or twice those of the levels' own.
MOST_LINKED_VALUES = 2**25


class Arrangement(NamedTuple):
    members: Array  # (f, blocks, places): the levels that a place adds, or −1
    family_starts: Array  # family j has the blocks from family_starts[j] to the next
    row_places: Array  # (_, R): each row's places in its block
    blocks: Array  # (C,): each cluster's


def arrange(offsets: Array, levels: Array, n_levels: int, may_intersect: bool) -> Arrangement:
    """`levels` is (f, R), and cluster c has the rows from offsets[c] to offsets[c + 1]."""
    roots = link_codes(offsets, levels, n_levels)
    blocks, places, starts = _pack(roots, roots)
    members = np.full((1, starts[-1], places.max(initial=-1) + 1), -1)
    members[0, blocks, places] = np.arange(n_levels)
    if starts[-1] == 1:
        plain = Arrangement(members, starts, levels, np.zeros(len(offsets) - 1, np.int64))
    else:
        plain = Arrangement(members, starts, places[levels], blocks[levels[0, offsets[:-1]]])
    if len(levels) < 2 or not may_intersect:
        return plain
    return _intersect(offsets, levels, roots, plain) or plain


def intersect_codes(factors: list[Array]) -> tuple[Array, int]:
    """A code from 0 for each combination of the factors' codes, and the number of those."""
    codes = np.zeros(len(factors[0]), np.int64)
    for factor in factors:
        lowest = factor.min()
        found = encode(codes * (factor.max() - lowest + 1) + (factor - lowest), "absorb")
        codes = found.codes
    return codes, len(found.values)


def _intersect(
    offsets: Array, levels: Array, level_roots: Array, plain: Arrangement
) -> Arrangement | None:
    """The intersections, if products with their metric cost less."""
    codes, count = intersect_codes(list(levels))
    parts = np.empty((len(levels), count), np.int64)
    parts[:, codes] = levels
    roots = link_codes(offsets, codes[None], count)
    room = int(np.bincount(roots).max())
    n_plain, width = plain.members.shape[1:]
    if room > width:
        return None

    families = level_roots[parts[0]]
    if len(levels) == 2:
        # Take the intersections as edges between levels. An edge on no cycle has an effect of its
        # own, so the metric links only those that share a cycle.
        cycles = link_cycles(parts, len(level_roots))
        families = link_codes(
            np.arange(count + 1, dtype=np.int64), np.array([roots, cycles]), count
        )
    blocks, places, starts = _pack(roots, families)
    n_pairs = int((np.diff(starts) ** 2).sum())
    too_large = n_pairs * room**2 > max(MOST_LINKED_VALUES, 2 * n_plain * width**2)
    if too_large or n_pairs * room**3 > n_plain * width**3:
        return None
    members = np.full((len(levels), starts[-1], room), -1)
    members[:, blocks, places] = parts
    return Arrangement(members, starts, places[codes][None], blocks[codes[offsets[:-1]]])


def _pack(roots: Array, families: Array) -> tuple[Array, Array, Array]:
    """Each level's block and its place there, and the first block of each family.

    Levels with one root must share a block. Small sets share one, up to the size of the largest.
    """
    _, firsts, sets, sizes = np.unique(roots, True, True, True)
    if len(sizes) < 2:
        return np.zeros(len(roots), np.int64), np.arange(len(roots)), np.arange(2)
    room = sizes.max()
    of_sets = np.empty(len(sizes), np.int64)
    family_sizes = np.bincount(families)
    starts = [0]
    block = filled = 0
    last = families.min()
    for j in np.argsort(families[firsts], kind="stable"):
        family = families[firsts[j]]
        is_new = family != last
        if filled + (family_sizes[family] if is_new else sizes[j]) > room:
            block += 1
            filled = 0
            starts += [block] * int(is_new)
        of_sets[j] = block
        filled += sizes[j]
        last = family
    blocks = of_sets[sets]
    order = np.argsort(blocks, kind="stable")
    places = np.empty(len(roots), np.int64)
    places[order] = np.arange(len(roots)) - np.searchsorted(blocks[order], blocks[order])
    return blocks, places, np.array([*starts, block + 1])
