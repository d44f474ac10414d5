"""A segment's directory, which finds an inverted list by its key.

The directory is a hash table with linear probing. A slot has 16 bytes:

    u32   the key plus one, or 0 if the slot is free
    u32   the number of the list's first part plus one, or 0 if it has no parts
    span  the number of postings before pruning, and the offset of the impact list
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.chunked import span_size

_SLOT_SHIFT: Final = 4
SLOT_BYTES: Final = 1 << _SLOT_SHIFT
# More slots make probes shorter, and the directory larger.
SLOTS_PER_LIST: Final = 1.5
_KEYS_AHEAD: Final = 8


def first_part(segment: i64, key: i64) -> i64:
    """Returns the number of a list's first part, or -1 if it has none."""
    return c.u32(_find(segments.directory(segment), _slot_count(segment), key), 1) - 1


def impacts_of(segment: i64, key: i64) -> i64:
    """Returns the span of a list, or 0 if the segment has no such list."""
    return c.s64(_find(segments.directory(segment), _slot_count(segment), key), 1)


def prefetch(segment: i64, key: i64) -> None:
    c.prefetch(_home(segments.directory(segment), _slot_count(segment), key))


def prefetch_term(segment: i64, term: i64) -> None:
    """Prefetches what `frequency` will read."""
    prefetch(segment, 2 * term)
    prefetch(segment, 2 * term + 1)


def frequency(segment: i64, term: i64) -> i64:
    """Returns the number of the segment's rows that have a term, with a weight of either sign."""
    return span_size(impacts_of(segment, 2 * term)) + span_size(impacts_of(segment, 2 * term + 1))


def size_in_bytes(lists: int) -> int:
    return SLOT_BYTES * (int(lists * SLOTS_PER_LIST) + 1)


def write(table: i64, columns: tuple[object, object, object], count: i64) -> None:
    """Fills a zeroed array of `size_in_bytes(count)` from i64 keys, first parts and spans."""
    keys, parts, spans = c.address(columns[0]), c.address(columns[1]), c.address(columns[2])
    slots: i64 = size_in_bytes(count) >> _SLOT_SHIFT
    for i in range(count):
        c.prefetch(_home(table, slots, c.s64(keys, c.least(i + _KEYS_AHEAD, count - 1))))
        slot = _find(table, slots, c.s64(keys, i))
        c.put_u32(slot, 0, c.s64(keys, i) + 1)
        c.put_u32(slot, 1, c.s64(parts, i) + 1)
        c.put_s64(slot, 1, c.s64(spans, i))


def is_sound(segment: i64, lists: i64) -> bool:
    """Whether so many slots are taken, and one is free, without which a probe would never end."""
    taken: i64 = 0
    for i in range(_slot_count(segment)):
        taken += c.is_less(0, c.u32(c.at(segments.directory(segment), SLOT_BYTES * i), 0))
    return taken == lists and taken < _slot_count(segment)


def _slot_count(segment: i64) -> i64:
    return segments.directory_bytes(segment) >> _SLOT_SHIFT


def _home(table: i64, slots: i64, key: i64) -> i64:
    return c.at(table, SLOT_BYTES * c.slot(key, slots))


def _find(table: i64, slots: i64, key: i64) -> i64:
    """Returns the address of the key's slot, or of the free slot where it would go."""
    i = c.slot(key, slots)
    while True:
        slot = c.at(table, SLOT_BYTES * i)
        if c.u32(slot, 0) == key + 1 or c.u32(slot, 0) == 0:
            return slot
        i += 1
        if i == slots:
            i = 0
