"""Impact lists: their layout, and how they are read, written and audited.

An impact list holds a term's postings, heaviest first, for one *window* of rows at a time. It is a
chain of pieces, one for each window in which it has a posting. A piece is a header and groups:

    header   i64  the offset of the next piece, or 0
             u16  the window
             u16  the number of groups
             u16  the level of the list's heaviest posting
             u16  the level of the heaviest posting that was pruned, or 0
    group    u16  the level of the group's heaviest posting
             u16  seven rows, counted from the start of the window

A *level* is a weight's share of the segment's largest weight, rounded up to the high half of a
float32. The last group is padded with rows that lie past the end of the window.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import pages, segments
from swdb_native.base.bits import LOW_32
from swdb_native.base.chunked import fit, is_inside, piece_at, span_offset
from swdb_native.kernels.offsets import GROUP_BYTES as GROUP_BYTES
from swdb_native.kernels.offsets import GROUP_ROWS as GROUP_ROWS
from swdb_native.postings.checklist import Checklist

# A row within a window fits 16 bits, and some numbers are left over for padding.
WINDOW_ROWS: Final = (1 << 16) - 64

# A header is as large as a group. These are its fields, by index as i64 and then as u16.
_NEXT: Final = 0
_WINDOW: Final = 4
_GROUPS: Final = 5
_TOP: Final = 6
_PRUNED: Final = 7


def window_count(rows: i64) -> i64:
    return c.quotient(rows + WINDOW_ROWS - 1, WINDOW_ROWS)


def level_weight(level: i64) -> float:
    return c.bits_float(level << 16)


def level_below(weight: float) -> i64:
    return c.float_bits(weight) >> 16


def first_piece(segment: i64, span: i64) -> i64:
    """Returns the address of a list's first piece, from its span, or 0 if that is damaged."""
    if not pages.verify(segments.impacts(segment), span_offset(span), GROUP_BYTES):
        return 0
    return piece_at(segments.impacts(segment), span)


def verify(impacts: i64, span: i64, lowest: i64) -> bool:
    """Whether a list is sound as far as a search reads it, which is down to the level `lowest`."""
    offset = span_offset(span)
    while pages.verify(impacts, offset, GROUP_BYTES):
        piece = c.at(impacts, offset)
        end, size = pages.end_of_page(offset) - offset, GROUP_BYTES * (1 + group_count(piece))
        while end < size and (end == GROUP_BYTES or c.u16(piece + end - GROUP_BYTES, 0) >= lowest):
            if not pages.verify(impacts, offset + end, GROUP_BYTES):
                return False
            end += pages.PAGE_BYTES
        offset = c.s64(piece, _NEXT)
        if not offset:
            return True
    return False


def next_piece(impacts: i64, piece: i64) -> i64:
    """Returns the address of the next piece, or 0. `impacts` is the table of the array."""
    offset = c.s64(piece, _NEXT)
    return c.at(impacts, offset) * c.is_less(0, offset)


def window_of(piece: i64) -> i64:
    return c.u16(piece, _WINDOW)


def groups_of(piece: i64) -> i64:
    return piece + GROUP_BYTES


def group_count(piece: i64) -> i64:
    return c.u16(piece, _GROUPS)


def bytes_of(groups: i64) -> i64:
    return GROUP_BYTES * groups


def postings_in(groups: i64) -> i64:
    return GROUP_ROWS * groups


def top_level(piece: i64) -> i64:
    return c.u16(piece, _TOP)


def pruned_level(piece: i64) -> i64:
    return c.u16(piece, _PRUNED)


@final
class ImpactWriter:
    """Takes sorted lists of i64 postings, their i64 starts, and how many of each to keep."""

    def __init__(self, segment: i64, postings: object, starts: object, kept: object) -> None:
        self.owners = (postings, starts, kept)
        self.postings = c.address(postings)
        self.starts = c.address(starts)
        self.kept = c.address(kept)
        self.windows = window_count(segments.row_count(segment))
        self.scale = c.ratio(1.0, segments.largest_weight(segment) + 1e-300)
        self.memory = bytearray(int(16 * self.windows))
        # For each window, these say how many postings the list has, and where the next one goes.
        self.counts = c.address(self.memory)
        self.cursors = self.counts + 8 * self.windows

    def lay_out(self, first: i64, end: i64, offset: i64, offsets: object) -> i64:
        """Writes the i64 offset of each of these lists. Returns where the last one ends."""
        out = c.address(offsets)
        c.release_gil()
        for i in range(first, end):
            self.count(i)
            c.put_s64(out, i, -1)
            for window in range(self.windows):
                size = self.piece_bytes(window)
                if size:
                    offset = fit(offset, size)
                    if c.s64(out, i) < 0:
                        c.put_s64(out, i, offset)
                    offset += size
        c.acquire_gil()
        return offset

    def write(self, first: i64, end: i64, offsets: object, array: object) -> None:
        """Writes these lists to an array that is zeroed, and aligned to the size of a group."""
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
        groups = c.quotient(c.s64(self.counts, window) + GROUP_ROWS - 1, GROUP_ROWS)
        return GROUP_BYTES * (groups + c.is_less(0, groups))

    def level(self, posting: i64) -> i64:
        return level_below(c.bits_float(posting >> 32) * self.scale) + 1

    def write_headers(self, i: i64, offset: i64, out: i64) -> None:
        start, kept = c.s64(self.starts, i), c.s64(self.kept, i)
        pruned: i64 = 0
        if start + kept < c.s64(self.starts, i + 1):
            pruned = self.level(c.s64(self.postings, start + kept))
        piece: i64 = 0
        for window in range(self.windows):
            size = self.piece_bytes(window)
            if size:
                offset = fit(offset, size)
                if piece:
                    c.put_s64(piece, _NEXT, offset)
                piece = out + offset
                c.put_u16(piece, _WINDOW, window)
                c.put_u16(piece, _GROUPS, c.quotient(size, GROUP_BYTES) - 1)
                c.put_u16(piece, _TOP, self.level(c.s64(self.postings, start)))
                c.put_u16(piece, _PRUNED, pruned)
                c.put_s64(self.cursors, window, groups_of(piece))
                offset += size

    def write_groups(self, postings: i64, count: i64) -> None:
        cursors = self.cursors
        for j in range(count):
            posting = c.s64(postings, j)
            window = c.quotient(posting & LOW_32, WINDOW_ROWS)
            place = c.s64(cursors, window)
            if place & GROUP_BYTES - 1 == 0:
                # The padding rows differ, so that adding to one need not wait for the one before.
                for slot in range(i64(GROUP_ROWS + 1)):
                    c.put_u16(place, slot, WINDOW_ROWS + slot)
                c.put_u16(place, 0, self.level(posting))
                place += 2
            c.put_u16(place, 0, (posting & LOW_32) - window * WINDOW_ROWS)
            c.put_s64(cursors, window, place + 2)


def is_sound(segment: i64, span: i64, expected: Checklist) -> bool:
    """Whether a list has only true postings, and its header bounds those that it leaves out."""
    offset, total = span_offset(span), segments.impacts_bytes(segment)
    largest = segments.largest_weight(segment)
    while is_inside(offset, GROUP_BYTES, total):
        piece = c.at(segments.impacts(segment), offset)
        if not is_inside(offset, GROUP_BYTES * (1 + group_count(piece)), total):
            return False
        if not _piece_is_sound(piece, largest, expected):
            return False
        following = c.s64(piece, _NEXT)
        if not following:
            return expected.heaviest_left() <= level_weight(pruned_level(piece)) * largest
        if following <= offset:
            return False
        offset = following
    return False


def _piece_is_sound(piece: i64, largest: float, expected: Checklist) -> bool:
    first, level = WINDOW_ROWS * window_of(piece), top_level(piece)
    for i in range(group_count(piece)):
        group = groups_of(piece) + GROUP_BYTES * i
        if c.u16(group, 0) > level:
            return False
        level = c.u16(group, 0)
        for j in range(i64(GROUP_ROWS)):
            row = c.u16(group, j + 1)
            if row < WINDOW_ROWS and not expected.tick(first + row, level_weight(level) * largest):
                return False
    return True
