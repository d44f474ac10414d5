"""Turns rows into inverted lists, and prunes them.

While lists are being filled, a directory's value is a span whose size counts the postings so far.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native import layout
from swdb_native.directory import find, list_key
from swdb_native.layout import SPAN_OFFSET, SPAN_SHIFT, WINDOW_ROWS, WINDOW_SHIFT
from swdb_native.rows import row_at, size_of, term_of, weight_of
from swdb_native.sorting import sort_descending

# A flat segment's postings and query weights are at least this share of the largest, so that no
# product underflows.
SMALLEST_SHARE: Final = 2.0**-60

# A posting's worth is its weight over (rank + offset) ** power. The power moves postings from the
# long lists of common terms to the short ones, and the offset keeps it from favouring rank 1.
_RANK_OFFSET: Final = 50.0
_RANK_POWER: Final = 0.35


def count_postings(segment: i64, first: i64, end: i64, table: i64, slots: i64) -> None:
    """Adds the postings of some rows to a directory whose values are counts."""
    c.release_gil()
    for i in range(first, end):
        row = row_at(segment, i)
        for j in range(size_of(row)):
            key = list_key(term_of(row, j), weight_of(row, j))
            slot = find(table, slots, key)
            c.put_s64(slot, 0, key + 1)
            c.put_s64(slot, 1, c.s64(slot, 1) + 1)
    c.acquire_gil()


def fill_flat_lists(segment: i64, first: i64, end: i64, lists: object) -> None:
    """A posting is a float32, the weight's share of the largest, with the row as its low half."""
    table, slots = c.s64(segment, layout.SEGMENT_DIRECTORY), c.s64(segment, layout.SEGMENT_SLOTS)
    out, largest = c.address(lists), c.f64(segment, layout.SEGMENT_LARGEST)
    c.release_gil()
    smallest = c.float_bits(SMALLEST_SHARE)
    for i in range(first, end):
        row, window = row_at(segment, i), i // WINDOW_ROWS << WINDOW_SHIFT
        for j in range(size_of(row)):
            weight = weight_of(row, j)
            span = _append(table, slots, window | list_key(term_of(row, j), weight))
            share = c.most(c.float_bits(c.ratio(abs(weight), largest)), smallest)
            posting = share & ~0xFFFF | i % WINDOW_ROWS
            c.put_u32(out + (span & SPAN_OFFSET), span >> SPAN_SHIFT, posting)
    c.acquire_gil()


def fill_wave_lists(segment: i64, first: i64, end: i64, table: i64, slots: i64, lists: i64) -> None:
    """A posting is an i64: the bits of the weight's magnitude, then the row."""
    c.release_gil()
    for i in range(first, end):
        row = row_at(segment, i)
        for j in range(size_of(row)):
            weight = weight_of(row, j)
            span = _append(table, slots, list_key(term_of(row, j), weight))
            place = lists + (span & SPAN_OFFSET) + 8 * (span >> SPAN_SHIFT)
            c.put_s64(place, 0, c.float_bits(abs(weight)) << 32 | i)
            c.prefetch(place + 64)
    c.acquire_gil()


def _append(table: i64, slots: i64, key: i64) -> i64:
    slot = find(table, slots, key)
    span = c.s64(slot, 1)
    c.put_s64(slot, 1, span + (1 << SPAN_SHIFT))
    return span


def sort_lists(postings: object, starts: object, first: i64, end: i64, spare: object) -> None:
    """Puts the heaviest postings first."""
    data, bounds, room = c.address(postings), c.address(starts), c.address(spare)
    c.release_gil()
    for i in range(first, end):
        sort_descending(data + 8 * c.s64(bounds, i), c.s64(bounds, i + 1) - c.s64(bounds, i), room)
    c.acquire_gil()


def count_worthy(postings: object, starts: object, count: i64, worth: float, kept: object) -> None:
    """For each sorted list, how many postings have at least this worth."""
    data, bounds, out = c.address(postings), c.address(starts), c.address(kept)
    c.release_gil()
    for i in range(count):
        start = c.s64(bounds, i)
        low: i64 = 0
        high = c.s64(bounds, i + 1) - start
        while low < high:
            rank = (low + high) >> 1
            weight = c.bits_float(c.s64(data, start + rank) >> 32)
            if weight >= worth * c.power(c.real(rank) + _RANK_OFFSET, _RANK_POWER):
                low = rank + 1
            else:
                high = rank
        c.put_s64(out, i, low)
    c.acquire_gil()


def copy_heads(postings: object, starts: object, count: i64, out: object, bounds: object) -> None:
    """Copies as much from the start of each list as the new `bounds` have room for."""
    source, old = c.address(postings), c.address(starts)
    target, new = c.address(out), c.address(bounds)
    c.release_gil()
    for i in range(count):
        size = c.s64(new, i + 1) - c.s64(new, i)
        c.copy(target + 8 * c.s64(new, i), source + 8 * c.s64(old, i), 8 * size)
    c.acquire_gil()
