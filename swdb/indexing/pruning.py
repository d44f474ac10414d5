"""Prunes inverted lists to their worthiest postings."""

from __future__ import annotations

import math
from typing import Final

import numpy as np

from swdb.indexing.inversion import Lists
from swdb.segments.assembly import Ints
from swdb.vectors.batch import offsets
from swdb_native.postings import inversion

# However light its postings, a list keeps this many, if the total allows: a rare term says much.
_SHORTEST_LIST: Final = 16


def room_for_heads(lists: Lists, kept: Ints) -> Lists:
    """Lists of these lengths, for `copy_heads` to fill."""
    starts = offsets(kept)
    return Lists(lists.keys, starts, np.empty(starts[-1], np.int64))


def copy_heads(lists: Lists, heads: Lists, first: int, end: int) -> None:
    old, new = lists.starts[first:], heads.starts[first:]
    inversion.copy_heads(lists.postings, old, end - first, heads.postings, new)


def worthiest(lists: Lists, total: int, largest: float, power: float) -> Ints:
    """How many postings each list keeps of about `total`, under one threshold for all."""
    lengths = lists.lengths
    if len(lists.postings) <= total:
        return lengths
    floor = _SHORTEST_LIST
    while floor > 1 and np.minimum(lengths, floor).sum() > total // 2:
        floor //= 2
    best = shortest = np.minimum(lengths, floor)
    worthy = np.empty_like(shortest)
    low, high = math.log(1e-50), math.log(largest)
    for _ in range(18):
        middle = (low + high) / 2
        inversion.count_worthy(
            lists.postings, lists.starts, len(worthy), math.exp(middle), power, worthy
        )
        kept = np.maximum(worthy, shortest)
        if kept.sum() > total:
            low = middle
        else:
            high, best = middle, kept
    return best
