"""Inverts a segment's rows, and prunes the lists to their heaviest postings."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

import numpy as np
from numpy.typing import NDArray

from swdb.segments.assembly import Ints
from swdb.segments.lists import by_key, count_postings, row_ranges
from swdb.segments.segment import Segment
from swdb.segments.work import Work, groups
from swdb.vectors.batch import offsets
from swdb_native import inversion

_PIECE_POSTINGS: Final = 1 << 20
# However light its postings, a list keeps this many, if the total allows: a rare term says much.
_SHORTEST_LIST: Final = 16


@dataclass(frozen=True, slots=True)
class Lists:
    """Inverted lists, each sorted heaviest first."""

    keys: Ints
    frequencies: Ints  # Their lengths before pruning.
    starts: Ints
    postings: Ints
    pruned: NDArray[np.float32]  # The largest weight that each has lost.


def invert(rows: Segment, vocabulary: int, work: Work) -> Lists:
    keys, counts = count_postings(rows, row_ranges(rows), vocabulary, work.stage(0, 0.15))
    starts, postings = offsets(counts), np.empty(rows.head.entries, np.int64)
    places = by_key(keys, 8 * starts[:-1], vocabulary)
    for piece in work.stage(0.15, 0.5).each(row_ranges(rows)):
        inversion.fill_wave_lists(rows.address, *piece, places, postings)

    def make_sorter() -> Callable[[tuple[int, int]], None]:
        spare = np.empty(counts.max(initial=0), np.int64)
        return lambda piece: inversion.sort_lists(postings, starts, *piece, spare)

    work.stage(0.5, 1).share_out(groups(starts, _PIECE_POSTINGS), make_sorter)
    return Lists(keys, counts, starts, postings, np.zeros(len(keys), np.float32))


def prune(lists: Lists, list_size: int | None, total: int, largest: float) -> Lists:
    """Keeps `list_size` postings of each list or, with None, about `total` of the worthiest."""
    if list_size is None:
        kept = _worthiest(lists, total, largest)
    else:
        kept = np.minimum(lists.frequencies, list_size)
    starts = offsets(kept)
    postings = np.empty(starts[-1], np.int64)
    inversion.copy_heads(lists.postings, lists.starts, len(kept), postings, starts)
    is_pruned = kept < lists.frequencies
    pruned = np.zeros(len(kept), np.uint32)
    pruned[is_pruned] = lists.postings[(lists.starts[:-1] + kept)[is_pruned]] >> 32
    return replace(lists, starts=starts, postings=postings, pruned=pruned.view(np.float32))


def _worthiest(lists: Lists, total: int, largest: float) -> Ints:
    """How many postings each list keeps, under one threshold for all."""
    if len(lists.postings) <= total:
        return lists.frequencies
    floor = _SHORTEST_LIST
    while floor > 1 and np.minimum(lists.frequencies, floor).sum() > total // 2:
        floor //= 2
    best = shortest = np.minimum(lists.frequencies, floor)
    worthy = np.empty_like(shortest)
    low, high = math.log(1e-50), math.log(largest)
    for _ in range(18):
        middle = (low + high) / 2
        inversion.count_worthy(lists.postings, lists.starts, len(worthy), math.exp(middle), worthy)
        kept = np.maximum(worthy, shortest)
        if kept.sum() > total:
            low = middle
        else:
            high, best = middle, kept
    return best
