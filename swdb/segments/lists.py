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
    counts = np.zeros(2 * vocabulary, np.int64)
    keys, found = np.empty(min(segment.head.entries, len(counts)) + 1, np.int64), 0
    for first, end in work.each(pieces):
        found = inversion.count_postings(segment.address, first, end, counts, keys, found)
    keys = np.sort(keys[:found])
    return keys, counts[keys]


def by_key(keys: Ints, values: Ints, vocabulary: int) -> Ints:
    """A table of values. However large the vocabulary, only the pages that are used take room."""
    table = np.zeros(2 * vocabulary, np.int64)
    table[keys] = values
    return table


def make_directory(keys: Ints, values: Ints) -> Array:
    slots = np.zeros((len(keys) * 3 // 2 + 1, 2), np.int64)
    table = Array.of(slots)
    directory.insert(table.table, len(slots), keys, values, len(keys))
    return table
