"""Turns rows into inverted lists, and prunes them.

While a segment is built, a posting is the i64 `float32 bits of the weight's magnitude << 32 | row`.
`counts` and `places` have an i64 for every list key: how many postings the list has, and the byte
at which its next one goes.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.sorting import sort_descending
from swdb_native.postings.keys import list_key
from swdb_native.rows.rows import is_signed, row_at, size_of, term_of, weight_of

# Pruning gives each posting a priority: its weight divided by (rank + offset) ** power. The power
# moves postings from the long lists of common terms to short ones. A larger offset weakens that at
# the top of a list, so that the first few ranks are not favoured too much.
_RANK_OFFSET: Final = 50.0
_SLOTS_PER_TERM: Final = 16


def count_postings(
    segment: i64, first: i64, end: i64, counts: object, keys: object, found: i64
) -> i64:
    """Counts some rows' postings, and appends new keys to `keys`. Returns the number of keys."""
    totals, out = c.address(counts), c.address(keys)
    c.release_gil()
    for i in range(first, end):
        row = row_at(segment, i)
        signed = is_signed(row)
        for j in range(size_of(row)):
            key = 2 * term_of(row, j)
            if signed:
                key = list_key(key >> 1, weight_of(row, j))
            count = c.s64(totals, key)
            c.put_s64(totals, key, count + 1)
            c.put_s64(out, found, key)
            found += c.is_less(count, 1)
    c.acquire_gil()
    return found


def fill_lists(segment: i64, first: i64, end: i64, places: object, lists: object) -> None:
    """Appends the postings of a range of rows to their lists."""
    cursors, out = c.address(places), c.address(lists)
    c.release_gil()
    for i in range(first, end):
        row = row_at(segment, i)
        for j in range(size_of(row)):
            weight = weight_of(row, j)
            key = list_key(term_of(row, j), weight)
            place = out + c.s64(cursors, key)
            c.put_s64(cursors, key, c.s64(cursors, key) + 8)
            c.put_s64(place, 0, c.float_bits(abs(weight)) << 32 | i)
            c.prefetch(place + 64)
    c.acquire_gil()


def list_postings(segment: i64, keys: object, postings: object) -> None:
    """Writes every posting and the i64 key of its list, in the order of the rows."""
    key_out, out = c.address(keys), c.address(postings)
    count: i64 = 0
    c.release_gil()
    for i in range(segments.row_count(segment)):
        row = row_at(segment, i)
        for j in range(size_of(row)):
            weight = weight_of(row, j)
            c.put_s64(key_out, count, list_key(term_of(row, j), weight))
            c.put_s64(out, count, c.float_bits(abs(weight)) << 32 | i)
            count += 1
    c.acquire_gil()


def count_rows_with(segment: i64, terms: object, count: i64, frequencies: object) -> None:
    """Counts, as i64, the rows that have each of some distinct i64 terms. It needs no index."""
    given, out = c.address(terms), c.address(frequencies)
    # This is a hash table of i64 pairs: a term plus one, and its count. It is mostly empty, so that
    # a term that is not wanted seldom meets a taken slot.
    slots = _SLOTS_PER_TERM * count + 1
    memory = bytearray(int(16 * slots))
    table = c.address(memory)
    c.release_gil()
    for i in range(count):
        c.put_s64(_slot_of(table, slots, c.s64(given, i)), 0, c.s64(given, i) + 1)
    for i in range(segments.row_count(segment)):
        row = row_at(segment, i)
        for j in range(size_of(row)):
            slot = _slot_of(table, slots, term_of(row, j))
            c.put_s64(slot, 1, c.s64(slot, 1) + 1)
    for i in range(count):
        c.put_s64(out, i, c.s64(_slot_of(table, slots, c.s64(given, i)), 1))
    c.acquire_gil()
    memory.clear()  # mypyc frees a local after its last use, so this one must come last.


def _slot_of(table: i64, slots: i64, term: i64) -> i64:
    """Returns the address of the term's slot, or of the free slot where it would go."""
    i = c.slot(term, slots)
    while c.s64(table, 2 * i) != term + 1 and c.s64(table, 2 * i):
        i = (i + 1) * c.is_less(i + 1, slots)
    return table + 16 * i


def sort_lists(postings: object, starts: object, first: i64, end: i64, spare: object) -> None:
    """Puts the heaviest postings first."""
    data, bounds, room = c.address(postings), c.address(starts), c.address(spare)
    c.release_gil()
    for i in range(first, end):
        sort_descending(data + 8 * c.s64(bounds, i), c.s64(bounds, i + 1) - c.s64(bounds, i), room)
    c.acquire_gil()


def count_kept(
    postings: object, starts: object, count: i64, priority: float, power: float, kept: object
) -> None:
    """Writes, for each sorted list, how many postings have at least this priority."""
    data, bounds, out = c.address(postings), c.address(starts), c.address(kept)
    c.release_gil()
    for i in range(count):
        start = c.s64(bounds, i)
        low: i64 = 0
        high = c.s64(bounds, i + 1) - start
        while low < high:
            rank = (low + high) >> 1
            weight = c.bits_float(c.s64(data, start + rank) >> 32)
            if weight >= priority * c.power(c.real(rank) + _RANK_OFFSET, power):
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
