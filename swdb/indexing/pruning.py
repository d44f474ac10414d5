"""Prunes inverted lists to the postings that matter most."""

from __future__ import annotations

import math
from typing import Final

import numpy as np

from swdb.indexing.inversion import Lists
from swdb.segments.assembly import Ints
from swdb.vectors.batch import offsets
from swdb_native.postings import inversion

# A list keeps this many postings however light they are, if the total allows. That takes room from
# the long lists, but a rare term says much about a row.
_SHORTEST_LIST: Final = 16
# The threshold is found by bisecting its logarithm this many times, from this lower end.
_BISECTIONS: Final = 18
_LOWEST_THRESHOLD: Final = 1e-50


def room_for_heads(lists: Lists, kept: Ints) -> Lists:
    """Returns empty lists of these lengths, for `copy_heads` to fill."""
    starts = offsets(kept)
    return Lists(lists.keys, starts, np.empty(starts[-1], np.int64))


def copy_heads(lists: Lists, heads: Lists, first: int, end: int) -> None:
    old, new = lists.starts[first:], heads.starts[first:]
    inversion.copy_heads(lists.postings, old, end - first, heads.postings, new)


def kept_lengths(lists: Lists, total: int, largest: float, power: float) -> Ints:
    """Returns how many postings each list keeps, if one threshold leaves about `total` in all."""
    lengths = lists.lengths
    if len(lists.postings) <= total:
        return lengths
    floor = _SHORTEST_LIST
    while floor > 1 and np.minimum(lengths, floor).sum() > total // 2:
        floor //= 2
    best = shortest = np.minimum(lengths, floor)
    passing = np.empty_like(shortest)
    low, high = math.log(_LOWEST_THRESHOLD), math.log(largest)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inversion.count_kept(
            lists.postings, lists.starts, len(passing), math.exp(middle), power, passing
        )
        kept = np.maximum(passing, shortest)
        if kept.sum() > total:
            low = middle
        else:
            high, best = middle, kept
    return best
