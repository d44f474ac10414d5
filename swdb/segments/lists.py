"""What flat and wave segments share in building their lists: counting postings, and a directory."""

from __future__ import annotations

from typing import Final

import numpy as np

from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.segments.work import Work, ranges
from swdb.storage.arrays import Array
from swdb_native import directory, inversion

# The entries that one piece of work takes: some tens of milliseconds.
_PIECE_ENTRIES: Final = 1 << 21


def row_ranges(segment: Segment, first: int = 0, end: int | None = None) -> list[tuple[int, int]]:
    head = segment.head
    step = max(1, _PIECE_ENTRIES * head.rows // max(1, head.entries))
    return [(first + a, first + b) for a, b in ranges((end or head.rows) - first, step)]


def count_postings(
    segment: Segment, pieces: list[tuple[int, int]], vocabulary: int, work: Work
) -> tuple[Ints, Ints]:
    """The keys of the lists that these rows are in, in order, and the length of each."""
    most = min(segment.head.entries, vocabulary * (2 if segment.head.signed else 1))
    slots = np.zeros((_slots_for(most), 2), np.int64)
    table = Array.of(slots)
    for first, end in work.each(pieces):
        inversion.count_postings(segment.address, first, end, table.table, len(slots))
    used = np.flatnonzero(slots[:, 0])
    used = used[slots[used, 0].argsort()]
    return slots[used, 0] - 1, slots[used, 1]


def make_directory(keys: Ints, values: Ints) -> Array:
    slots = np.zeros((_slots_for(len(keys)), 2), np.int64)
    table = Array.of(slots)
    directory.insert(table.table, len(slots), keys, values, len(keys))
    return table


def _slots_for(keys: int) -> int:
    return keys * 3 // 2 + 1
