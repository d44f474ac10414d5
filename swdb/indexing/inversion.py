"""Inverts a segment's rows into lists, from which every kind of index is built."""

from __future__ import annotations

import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Final, NamedTuple

import numpy as np

from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.storage.arrays import Array
from swdb.system.work import Work, groups, ranges
from swdb.vectors.batch import offsets
from swdb_native.postings import directory, inversion
from swdb_native.scoring.bm25 import Weighting

# One piece of work has this many postings, and takes some tens of milliseconds. Smaller pieces let
# a build stop sooner when it is asked to, and cost more calls.
_PIECE_POSTINGS: Final = 1 << 20
# Sorting one posting by its key costs about as much as zeroing a table's room for this many terms.
_TERMS_PER_SORTED_POSTING: Final = 16
# From this many postings, the lists lie in a mapping, whose memory can be given back bit by bit.
_FEWEST_MAPPED: Final = 16 << 20


class Lists(NamedTuple):
    """Inverted lists, each sorted heaviest first. No list is empty."""

    keys: Ints
    starts: Ints
    postings: Ints
    memory: mmap.mmap | None = None  # This holds the postings if there are many.

    @property
    def lengths(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    def release(self, first: int, end: int) -> None:
        """Gives back the memory of a range of lists, which must not be read again."""
        start = -(-8 * int(self.starts[first]) // mmap.PAGESIZE) * mmap.PAGESIZE
        size = (8 * int(self.starts[end]) - start) // mmap.PAGESIZE * mmap.PAGESIZE
        if self.memory is not None and size > 0:
            self.memory.madvise(mmap.MADV_DONTNEED, start, size)

    def pieces(self) -> list[tuple[int, int]]:
        """Returns ranges of lists that each take about the same work."""
        if len(self.postings) <= _PIECE_POSTINGS:
            return [(0, len(self.keys))]
        return groups(self.starts, _PIECE_POSTINGS)


def invert(rows: Segment, vocabulary: int, work: Work) -> Lists:
    """Returns the rows' inverted lists, at a cost that follows the number of postings."""
    if vocabulary > _TERMS_PER_SORTED_POSTING * rows.head.entries:
        lists = _group_by_sorting(rows)
    else:
        lists = _group_by_counting(rows, vocabulary, work)
    if rows.head.weighting:
        Weighting(rows.head.weighting).weigh(rows.address, lists.postings, len(lists.postings))
    longest = lists.lengths.max(initial=0)

    def make_sorter() -> Callable[[tuple[int, int]], None]:
        spare = np.empty(longest, np.int64)
        return lambda piece: inversion.sort_lists(lists.postings, lists.starts, *piece, spare)

    work.stage(0.5, 1).share_out(lists.pieces(), make_sorter)
    return lists


def _group_by_sorting(rows: Segment) -> Lists:
    """Groups the postings into unsorted lists without a table of all terms."""
    keys, postings = np.empty((2, rows.head.entries), np.int64)
    inversion.list_postings(rows.address, keys, postings)
    order = keys.argsort()
    keys = keys[order]
    firsts = np.flatnonzero(np.diff(keys, prepend=-1))
    return Lists(keys[firsts], np.append(firsts, len(keys)), postings[order])


def _group_by_counting(rows: Segment, vocabulary: int, work: Work) -> Lists:
    """Groups the postings into unsorted lists through a table that has a place for every key."""
    head = rows.head
    pieces = ranges(head.rows, max(1, _PIECE_POSTINGS * head.rows // max(1, head.entries)))
    by_key = np.zeros(2 * vocabulary, np.int64)
    keys, found = np.empty(min(head.entries, len(by_key)) + 1, np.int64), 0
    for piece in work.stage(0, 0.15).each(pieces):
        found = inversion.count_postings(rows.address, *piece, by_key, keys, found)
    keys = np.sort(keys[:found])
    lists = Lists(keys, offsets(by_key[keys]), *_room_for(head.entries))
    by_key[keys] = 8 * lists.starts[:-1]
    for piece in work.stage(0.15, 0.5).each(pieces):
        inversion.fill_lists(rows.address, *piece, by_key, lists.postings)
    return lists


def _room_for(postings: int) -> tuple[Ints, mmap.mmap | None]:
    if postings < _FEWEST_MAPPED:
        return np.empty(postings, np.int64), None
    try:
        memory = mmap.mmap(-1, 8 * postings, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"there is not enough memory to invert {postings:,} postings") from error
    with suppress(AttributeError, OSError):  # The system has no huge pages.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, np.int64), memory


def make_directory(keys: Ints, spans: Ints, first_parts: Ints | None = None) -> Array:
    """Returns a directory that gives each key its span and, if there are parts, its first part."""
    table = Array.of(np.zeros(directory.size_in_bytes(len(keys)), np.uint8))
    parts = np.full(len(keys), -1) if first_parts is None else first_parts
    directory.write(table.table, (keys, parts, spans), len(keys))
    return table
