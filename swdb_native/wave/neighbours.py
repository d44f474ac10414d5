"""Finds the nearest neighbours of each row, by comparing rows that share a heavy term.

Each row gets a *ticket* for each of its four heaviest terms. Sorting the tickets brings together
the rows that share such a term, and among those, the rows that share a second one. The sorted
tickets are cut into groups, and every pair of rows in a group is compared. The cost per row
therefore does not depend on the size of the segment.

From its highest bit, a ticket has 22 bits of the term's hash, 15 bits of the hash of another heavy
term, 2 bits that say which of the row's tickets it is, and 24 bits of row. A *match* is the u32
`similarity << 24 | row`, or 0 for none.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32, RowSet
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.rows.rows import row_at, size_of, term_of, weight_of
from swdb_native.wave import parts
from swdb_native.wave.entries import code_at, visit

TICKETS: Final = 4
# Larger groups, and more terms to compare, give truer neighbours at a cost that grows with both.
GROUP_ROWS: Final = 1024
_TERMS: Final = 32
# The second term of a ticket is picked from this many of the row's heaviest.
_SECOND_TERMS: Final = 6
# A code that one row in this many has is stored as a column, which is faster to add than a run.
_COLUMN_SPARSITY: Final = 12
# Levels are at most 15, so steps that add up to this keep a similarity within an i16.
_STEPS: Final = 2100.0
_ROW_MASK: Final = (1 << 24) - 1
_ENTRIES: Final = GROUP_ROWS * _TERMS


def write_tickets(segment: i64, first: i64, end: i64, tickets: object) -> None:
    """Writes the i64 tickets of a range of rows. A row with too few terms repeats its last."""
    out = c.address(tickets)
    c.release_gil()
    for number in range(first, end):
        row = row_at(segment, number)
        for i in range(i64(TICKETS)):
            hashes = _hashes(row, c.least(i, size_of(row) - 1))
            c.put_s64(out, TICKETS * number + i, hashes << 26 | i << 24 | number)
    c.acquire_gil()


def _hashes(row: i64, i: i64) -> i64:
    """Of the other heavy terms, the one that hashes lowest is picked, as in MinHash."""
    if i < 0:
        return 0
    term = term_of(row, i)
    second: i64 = (1 << 15) - 1
    for j in range(c.least(size_of(row), _SECOND_TERMS)):
        if j != i:
            second = c.least(second, c.slot(term_of(row, j) * (2 * term + 1), 1 << 15))
    return c.slot(term, 1 << 22) << 15 | second


@final
class GroupMatcher:
    """Compares the rows of one group at a time, through an inverted index of the group."""

    def __init__(self, segment: i64, wanted: i64) -> None:
        self.segment = segment
        self.wanted = wanted
        self.memory = Scratch()
        # These two are indexed by code: how many rows have it, and the end of its run or the start
        # of its column, counted in u16. They are all zero between one group and the next.
        self.counts = self.memory.reserve(8 * 65536 + 32 * _ENTRIES + 64 * GROUP_ROWS)
        self.places = self.counts + 4 * 65536
        # Each entry of each row is the i64 `step << 20 | level << 16 | code`.
        self.entries = self.places + 4 * 65536
        self.starts = self.entries + 8 * _ENTRIES
        self.rows = self.starts + 8 * GROUP_ROWS + 8
        self.keys = self.rows + 8 * GROUP_ROWS
        self.selected = self.keys + 16 * GROUP_ROWS
        self.scores = self.selected + 8 * GROUP_ROWS + 63 & -64
        self.runs = self.scores + 4 * GROUP_ROWS
        self.size: i64 = 0
        self.seen = RowSet()
        self.seen.reserve(segments.row_count(segment))

    def match(self, tickets: object, first: i64, end: i64, matches: object) -> None:
        """Writes `wanted` matches for each ticket in a range, in the order of rows and tickets."""
        given, out = c.address(tickets), c.address(matches)
        c.release_gil()
        while first < end:
            self.size = c.least(GROUP_ROWS, end - first)
            self.read_rows(given + 8 * first)
            self.invert()
            for i in range(self.size):
                ticket = c.s64(given, first + i)
                place = TICKETS * (ticket & _ROW_MASK) + (ticket >> 24 & 3)
                c.prefetch(out + 4 * self.wanted * place)
                self.score(i)
                self.take_best(i, out + 4 * self.wanted * place)
            for i in range(c.s64(self.starts, self.size)):
                c.put_u32(self.counts, c.u16(self.entries, 4 * i), 0)
                c.put_u32(self.places, c.u16(self.entries, 4 * i), 0)
            first += self.size
        c.acquire_gil()

    def read_rows(self, tickets: i64) -> None:
        entries, counts = self.entries, self.counts
        for i in range(self.size):
            c.put_s64(self.rows, i, c.s64(tickets, i) & _ROW_MASK)
        count: i64 = 0
        self.seen.clear()
        for i in range(self.size):
            row = visit(self.segment, self.rows, i, self.size)
            # A row with several tickets in one group takes part only once.
            size, total = (
                c.least(size_of(row), _TERMS) * i64(self.seen.add(c.s64(self.rows, i))),
                0.0,
            )
            for j in range(size):
                total += abs(weight_of(row, j))
            per_step = c.ratio(_STEPS, total) if size else 0.0
            per_level = c.ratio(15.0, abs(weight_of(row, 0))) if size else 0.0
            for j in range(size):
                weight, code = abs(weight_of(row, j)), code_at(row, j)
                level = c.most(1, c.whole(weight * per_level + 0.5))
                c.put_s64(entries, count + j, c.whole(weight * per_step) << 20 | level << 16 | code)
                c.put_u32(counts, code, c.u32(counts, code) + 1)
            count += size
            c.put_s64(self.starts, i + 1, count)

    def is_column(self, code: i64) -> bool:
        return _COLUMN_SPARSITY * c.u32(self.counts, code) > GROUP_ROWS

    def invert(self) -> None:
        entries, places, runs = self.entries, self.places, self.runs
        end: i64 = 1
        for i in range(self.size):
            for j in range(c.s64(self.starts, i), c.s64(self.starts, i + 1)):
                code, level = c.u16(entries, 4 * j), c.s64(entries, j) >> 16 & 15
                if not c.u32(places, code):
                    c.put_u32(places, code, end)
                    length = c.u32(self.counts, code)
                    if self.is_column(code):
                        length = parts.column_length(self.size)
                        c.fill(runs + 2 * end, 0, 2 * length)
                    end += length
                place = c.u32(places, code)
                if self.is_column(code):
                    parts.put_in_column(runs + 2 * place, i, level)
                else:
                    parts.put_entry(runs, place, i, level)
                    c.put_u32(places, code, place + 1)

    def score(self, i: i64) -> None:
        """Sets `scores` to the similarity of row i with each other row of the group."""
        scores, entries = self.scores, self.entries
        c.fill(scores, 0, 2 * self.size)
        for j in range(c.s64(self.starts, i), c.s64(self.starts, i + 1)):
            code, step = c.u16(entries, 4 * j), c.s64(entries, j) >> 20
            place, count = self.runs + 2 * c.u32(self.places, code), c.u32(self.counts, code)
            if self.is_column(code):
                c.add_column(place, self.size, step, scores)
            else:
                c.add_run(place - 2 * count, count, step, scores)
        c.put_s16(scores, i, 0)

    def take_best(self, i: i64, out: i64) -> None:
        """Lowers a floor until enough rows pass it, and writes the best of those."""
        scores, selected, keys = self.scores, self.selected, self.keys
        floor = c.best_block(scores, self.size)
        count: i64 = 0
        while floor > 1 and count < self.wanted:
            floor = c.most(1, floor * 13 >> 4)
            count = c.select_blocks(scores, self.size, floor, selected)
        for j in range(count):
            other = c.u32(selected, j)
            c.put_s64(keys, j, c.s16(scores, other) << 32 | c.s64(self.rows, other))
        sort_descending(keys, count, keys + 8 * count)
        for j in range(c.least(count, self.wanted)):
            similarity = c.least(255, (c.s64(keys, j) >> 38) + 1)
            c.put_u32(out, j, similarity << 24 | c.s64(keys, j) & LOW_32)


def choose(matches: object, first: i64, end: i64, wanted: i64, degree: i64, out: object) -> None:
    """Writes the `degree` best distinct matches of each row in a range, as u32 rows."""
    given, chosen, count = c.address(matches), c.address(out), TICKETS * wanted
    memory = bytearray(int(16 * count))
    keys = c.address(memory)
    c.release_gil()
    for row in range(first, end):
        for i in range(count):
            c.put_s64(keys, i, c.u32(given, row * count + i))
        sort_descending(keys, count, keys + 8 * count)
        taken: i64 = 0
        last: i64 = 0
        for i in range(count):
            match = c.s64(keys, i)
            if match and match != last and match & _ROW_MASK != row and taken < degree:
                c.put_u32(chosen, row * degree + taken, match & _ROW_MASK)
                taken += 1
            last = match
        for i in range(taken, degree):
            c.put_u32(chosen, row * degree + i, row)
    c.acquire_gil()
    memory.clear()  # mypyc frees a local after its last use, so this one must come last.
