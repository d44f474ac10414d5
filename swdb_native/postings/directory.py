"""A segment's directory of lists: a hash table with linear probing.

A term has one list for its positive weights and one for its negative weights, with the keys 2t and
2t + 1. A slot is 16 bytes: as u32, the key plus one, or zero if the slot is free, and the number of
the list's first part plus one, or zero if it has none; then a span, of the list's postings before
pruning and the offset of its impact list.
"""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout


def list_key(term: i64, weight: float) -> i64:
    if weight < 0:
        return 2 * term + 1
    return 2 * term


def _home(table: i64, slots: i64, key: i64) -> i64:
    return c.at(table, 16 * c.slot(key, slots))


def _find(table: i64, slots: i64, key: i64) -> i64:
    """The address of the key's slot, or of the free slot where it would go."""
    i = c.slot(key, slots)
    while True:
        slot = c.at(table, 16 * i)
        if c.u32(slot, 0) == key + 1 or c.u32(slot, 0) == 0:
            return slot
        i += 1
        if i == slots:
            i = 0


def _slot(segment: i64, key: i64) -> i64:
    table, slots = c.s64(segment, layout.SEGMENT_DIRECTORY), c.s64(segment, layout.SEGMENT_SLOTS)
    return _find(table, slots, key)


def first_part(segment: i64, key: i64) -> i64:
    """The number of a list's first part, or -1."""
    return c.u32(_slot(segment, key), 1) - 1


def impacts_of(segment: i64, key: i64) -> i64:
    """A list's span, or zero if the segment has no such list."""
    return c.s64(_slot(segment, key), 1)


def prefetch(segment: i64, key: i64) -> None:
    table, slots = c.s64(segment, layout.SEGMENT_DIRECTORY), c.s64(segment, layout.SEGMENT_SLOTS)
    c.prefetch(_home(table, slots, key))


def insert(table: i64, slots: i64, columns: tuple[object, object, object], count: i64) -> None:
    """`columns` are i64 keys, first parts and spans."""
    keys, parts, spans = c.address(columns[0]), c.address(columns[1]), c.address(columns[2])
    for i in range(count):
        c.prefetch(_home(table, slots, c.s64(keys, c.least(i + 8, count - 1))))
        slot = _find(table, slots, c.s64(keys, i))
        c.put_u32(slot, 0, c.s64(keys, i) + 1)
        c.put_u32(slot, 1, c.s64(parts, i) + 1)
        c.put_s64(slot, 1, c.s64(spans, i))


def add_frequencies(segment: i64, terms: object, count: i64, totals: object) -> None:
    """Adds to each i64 total the number of the segment's rows that have the i64 term."""
    given, out = c.address(terms), c.address(totals)
    for i in range(count):
        total = c.s64(out, i)
        for sign in range(i64(2)):
            total += impacts_of(segment, 2 * c.s64(given, i) + sign) >> layout.SPAN_SHIFT
        c.put_s64(out, i, total)
