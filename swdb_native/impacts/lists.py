"""Writes impact lists: each term's postings, heaviest first, for one window of rows at a time.

A list is a chain of pieces, one for each window that has a posting. A piece is a header and groups:

    header   i64 offset of the next piece, or 0; then as u16 its window, its number of groups, the
             level of the list's heaviest posting, and that of the heaviest that was pruned, or 0
    group    u16 level of its heaviest posting, and seven u16 rows within the window

A level is a weight's share of the segment's largest, rounded up to the high half of a float32. The
last group is filled with rows that lie past the window's end.
"""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.layout import CHUNK_BYTES, GROUP_BYTES, LOW_32, SLACK, WINDOW_ROWS


def level_weight(level: i64) -> float:
    return c.bits_float(level << 16)


@final
class ImpactWriter:
    """Takes sorted lists of i64 postings with their i64 starts, and how many of each to keep."""

    def __init__(self, segment: i64, postings: object, starts: object, kept: object) -> None:
        self.owners = (postings, starts, kept)
        self.postings = c.address(postings)
        self.starts = c.address(starts)
        self.kept = c.address(kept)
        self.windows = (c.s64(segment, layout.SEGMENT_ROWS) + WINDOW_ROWS - 1) // WINDOW_ROWS
        self.scale = c.ratio(1.0, c.f64(segment, layout.SEGMENT_LARGEST) + 1e-300)
        self.memory = bytearray(int(16 * self.windows))
        # For each window, the list's postings in it, and where the next one goes.
        self.counts = c.address(self.memory)
        self.cursors = self.counts + 8 * self.windows

    def lay_out(self, first: i64, end: i64, offset: i64, offsets: object) -> i64:
        """Finds the i64 offset of each of these lists. Returns where the last one ends."""
        out = c.address(offsets)
        c.release_gil()
        for i in range(first, end):
            self.count(i)
            c.put_s64(out, i, -1)
            for window in range(self.windows):
                size = self.piece_bytes(window)
                if size:
                    offset = _fit(offset, size)
                    if c.s64(out, i) < 0:
                        c.put_s64(out, i, offset)
                    offset += size
        c.acquire_gil()
        return offset

    def write(self, first: i64, end: i64, offsets: object, array: object) -> None:
        """The array is zeroed, and aligned to a group."""
        given, out = c.address(offsets), c.address(array)
        c.release_gil()
        for i in range(first, end):
            self.count(i)
            self.write_headers(i, c.s64(given, i), out)
            self.write_groups(self.postings + 8 * c.s64(self.starts, i), c.s64(self.kept, i))
        c.acquire_gil()

    def count(self, i: i64) -> None:
        counts, postings = self.counts, self.postings + 8 * c.s64(self.starts, i)
        if self.windows == 1:
            c.put_s64(counts, 0, c.s64(self.kept, i))
            return
        c.fill(counts, 0, 8 * self.windows)
        for j in range(c.s64(self.kept, i)):
            window = c.quotient(c.s64(postings, j) & LOW_32, WINDOW_ROWS)
            c.put_s64(counts, window, c.s64(counts, window) + 1)

    def piece_bytes(self, window: i64) -> i64:
        groups = c.quotient(c.s64(self.counts, window) + 6, 7)
        return GROUP_BYTES * (groups + c.is_less(0, groups))

    def level(self, posting: i64) -> i64:
        return (c.float_bits(c.bits_float(posting >> 32) * self.scale) >> 16) + 1

    def write_headers(self, i: i64, offset: i64, out: i64) -> None:
        start, kept = c.s64(self.starts, i), c.s64(self.kept, i)
        pruned: i64 = 0
        if start + kept < c.s64(self.starts, i + 1):
            pruned = self.level(c.s64(self.postings, start + kept))
        piece: i64 = 0
        for window in range(self.windows):
            size = self.piece_bytes(window)
            if size:
                offset = _fit(offset, size)
                if piece:
                    c.put_s64(piece, layout.PIECE_NEXT, offset)
                piece = out + offset
                c.put_u16(piece, layout.PIECE_WINDOW, window)
                c.put_u16(piece, layout.PIECE_GROUPS, c.quotient(size, GROUP_BYTES) - 1)
                c.put_u16(piece, layout.PIECE_TOP, self.level(c.s64(self.postings, start)))
                c.put_u16(piece, layout.PIECE_PRUNED, pruned)
                c.put_s64(self.cursors, window, piece + GROUP_BYTES)
                offset += size

    def write_groups(self, postings: i64, count: i64) -> None:
        cursors = self.cursors
        for j in range(count):
            posting = c.s64(postings, j)
            window = c.quotient(posting & LOW_32, WINDOW_ROWS)
            place = c.s64(cursors, window)
            if place & GROUP_BYTES - 1 == 0:
                # Distinct rows, so that adding to one does not wait for the addition before.
                for slot in range(i64(8)):
                    c.put_u16(place, slot, WINDOW_ROWS + slot)
                c.put_u16(place, 0, self.level(posting))
                place += 2
            c.put_u16(place, 0, (posting & LOW_32) - window * WINDOW_ROWS)
            c.put_s64(cursors, window, place + 2)


def _fit(offset: i64, size: i64) -> i64:
    """The first offset from this one at which a piece does not cross into the next chunk."""
    room = CHUNK_BYTES * (c.quotient(offset, CHUNK_BYTES) + 1) - offset
    return offset + room * c.is_less(room, size + SLACK)
