"""A segment's directory of lists: a hash table with linear probing.

A slot is two i64: the list's key plus one, or zero if the slot is free, and a value. A term has one
list for its positive weights and one for its negative weights, with the keys 2t and 2t + 1.
"""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native import layout


def list_key(term: i64, weight: float) -> i64:
    if weight < 0:
        return 2 * term + 1
    return 2 * term


def home(table: i64, slots: i64, key: i64) -> i64:
    """The address of the first slot that `find` looks at."""
    return c.at(table, 16 * c.slot(key, slots))


def find(table: i64, slots: i64, key: i64) -> i64:
    """The address of the key's slot, or of the free slot where it would go."""
    i = c.slot(key, slots)
    while True:
        slot = c.at(table, 16 * i)
        if c.s64(slot, 0) == key + 1 or c.s64(slot, 0) == 0:
            return slot
        i += 1
        if i == slots:
            i = 0


def look_up(segment: i64, key: i64) -> i64:
    """A list's value, or zero if the segment has no such list."""
    table, slots = c.s64(segment, layout.SEGMENT_DIRECTORY), c.s64(segment, layout.SEGMENT_SLOTS)
    return c.s64(find(table, slots, key), 1)


def prefetch(segment: i64, key: i64) -> None:
    table, slots = c.s64(segment, layout.SEGMENT_DIRECTORY), c.s64(segment, layout.SEGMENT_SLOTS)
    c.prefetch(home(table, slots, key))


def insert(table: i64, slots: i64, keys: object, values: object, count: i64) -> None:
    given_keys, given_values = c.address(keys), c.address(values)
    for i in range(count):
        c.prefetch(home(table, slots, c.s64(given_keys, c.least(i + 8, count - 1))))
        slot = find(table, slots, c.s64(given_keys, i))
        c.put_s64(slot, 0, c.s64(given_keys, i) + 1)
        c.put_s64(slot, 1, c.s64(given_values, i))


def add_frequencies(segment: i64, windows: i64, terms: object, count: i64, totals: object) -> None:
    """Adds to each i64 total the number of the segment's rows that have the i64 term."""
    given, out = c.address(terms), c.address(totals)
    for i in range(count):
        total = c.s64(out, i)
        for window in range(windows):
            key = window << layout.WINDOW_SHIFT | 2 * c.s64(given, i)
            total += look_up(segment, key) >> layout.SPAN_SHIFT
            total += look_up(segment, key + 1) >> layout.SPAN_SHIFT
        c.put_s64(out, i, total)
