"""The crossed levels in blocks, so that each cluster's levels all lie in one.

Several factors, such as cohort^year and region^year, can link all levels into one large block.
Their *intersections* then serve as the levels of one factor, whose blocks are small. Only the
metric links those, in *families* of blocks.
"""

from typing import NamedTuple

import numpy as np

from .._inputs.labels import encode
from .._kernels.labels import link_codes
from .._typing import Array

# The metric of the intersections may have so many entries, or twice those of the levels' own.
MOST_LINKED_VALUES = 2**25


class Arrangement(NamedTuple):
    members: Array  # (f, families, blocks in each, places): the levels that a place adds, or −1
    row_places: Array  # (_, R): each row's places in its block
    blocks: Array  # (C,): each cluster's, counted through the families


def arrange(offsets: Array, levels: Array, n_levels: int, may_intersect: bool) -> Arrangement:
    """`levels` is (f, R), and cluster c has the rows from offsets[c] to offsets[c + 1]."""
    blocks, places = _pack(link_codes(offsets, levels, n_levels))
    members = np.full((1, blocks.max(initial=0) + 1, 1, places.max(initial=-1) + 1), -1)
    members[0, blocks, 0, places] = np.arange(n_levels)
    if members.shape[1] == 1:
        plain = Arrangement(members, levels, np.zeros(len(offsets) - 1, np.int64))
    else:
        plain = Arrangement(members, places[levels], blocks[levels[0, offsets[:-1]]])
    if len(levels) < 2 or not may_intersect:
        return plain
    return _intersect(offsets, levels, blocks, plain) or plain


def _intersect(
    offsets: Array, levels: Array, families: Array, plain: Arrangement
) -> Arrangement | None:
    """The intersections, if products with their metric cost less. The plain blocks are families."""
    codes = np.zeros(levels.shape[1], np.int64)
    for factor in levels:
        found = encode(codes * (np.ptp(factor) + 1) + factor - factor.min(), "absorb")
        codes = found.codes
    count = len(found.values)
    parts = np.empty((len(levels), count), np.int64)
    parts[:, codes] = levels
    roots = link_codes(offsets, codes[None], count)
    of_codes = families[parts[0]]
    room = np.bincount(roots).max()
    blocks, places = np.empty((2, count), np.int64)
    for family in range(plain.members.shape[1]):
        chosen = of_codes == family
        blocks[chosen], places[chosen] = _pack(roots[chosen], room)

    n_families, _, width = plain.members.shape[1:]
    n_linked = blocks.max() + 1
    too_large = n_families * (n_linked * room) ** 2 > max(
        MOST_LINKED_VALUES, 2 * n_families * width**2
    )
    if too_large or n_linked**2 * room**3 > width**3:
        return None
    members = np.full((len(levels), n_families, n_linked, room), -1)
    members[:, of_codes, blocks, places] = parts
    first = codes[offsets[:-1]]
    return Arrangement(members, places[codes][None], (of_codes * n_linked + blocks)[first])


def _pack(roots: Array, room: int = 0) -> tuple[Array, Array]:
    """Each level's block and its place there, where levels with one root must share a block.

    Small sets share one, up to the size of the largest, or to `room`.
    """
    _, sets, sizes = np.unique(roots, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        return np.zeros(len(roots), np.int64), np.arange(len(roots))
    room = max(room, sizes.max())
    of_sets = []
    block = filled = 0
    for size in sizes.tolist():
        if filled + size > room:
            block += 1
            filled = 0
        of_sets.append(block)
        filled += size
    blocks = np.array(of_sets, np.int64)[sets]
    order = np.argsort(blocks, kind="stable")
    places = np.empty(len(roots), np.int64)
    places[order] = np.arange(len(roots)) - np.searchsorted(blocks[order], blocks[order])
    return blocks, places
