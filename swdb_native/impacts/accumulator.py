"""Adds up a query's impact lists, a window of rows at a time, and finds the rows that do well."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, pages, segments
from swdb_native.base.chunked import span_size
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.impacts import lists
from swdb_native.impacts.lists import WINDOW_ROWS, level_weight
from swdb_native.kernels.offsets import SUMS_BYTES, SUMS_CARRIED, SUMS_COUNT, SUMS_HIGH, SUMS_LOW
from swdb_native.plans import steps
from swdb_native.postings import directory
from swdb_native.scoring.query import Query

# A good row that is not in the part of a list that is read often has the term all the same, with a
# weight under the cut. So a posting counts only for what it adds beyond this share of the cut.
_UNSEEN_SHARE: Final = 0.35
# A light list has less to leave out than its share of the cut, so the others get more. Their cuts
# start at this multiple, and are corrected this many times, by at most the last factor.
_FIRST_STRETCH: Final = 1.45
_STRETCHES: Final = 2
_MOST_STRETCH: Final = 1.3
# A list is worth skipping if it has at least one row in 32.
_LONG_LIST_SHIFT: Final = 5
# A threshold is 256 units. The small excess makes up for the rounding of the levels.
_UNITS: Final = 256.001
# A sum of this many units may have been capped, and is then no bound.
CAPPED: Final = 255 << 8
_TINY: Final = 1e-200
# While a piece is added, this much more of the list's next piece is fetched than was added of the
# last one, up to a limit beyond which the processor follows by itself.
_MORE_BYTES_AHEAD: Final = 64
_MOST_BYTES_AHEAD: Final = 2048
_FIRST_BYTES_AHEAD: Final = 256

# Each of the query's lists has a cursor with these fields.
_FIRST: Final = 0  # i64: the address of the first piece.
_NEXT: Final = 1  # i64: the address of the next piece to add, or 0.
_LOWEST: Final = 2  # i64: the lowest level to add.
_FACTOR: Final = 3  # f64: what a posting of the segment's largest weight adds to a score.
_SPAN: Final = 4  # i64: its span in the directory, whose size is the number of its postings.
_LESS: Final = 5  # f64: the share of the segment's largest weight that is taken off each posting.
_TOP: Final = 6  # f64: the most that the list adds to a score.
_SHARE: Final = 7  # f64: the square root of its share of the postings.
_CURSOR_BYTES: Final = 64


@final
class Accumulator:
    """Sums are counted in 256ths of a threshold, so a row passes it when its low byte overflows.

    If there is no cut and nothing is `missing`, a row's sum is an upper bound on its score.
    """

    def __init__(self, query: Query) -> None:
        self.query = query
        self.sums_memory = Scratch()
        self.cursors_memory = Scratch()
        self.sums = self.sums_memory.reserve(SUMS_BYTES + 8 * 65536)
        self.found = self.sums + SUMS_BYTES  # This lists i64 `sum << 32 | row`.
        self.cursors: i64 = 0
        self.count: i64 = 0
        self.read: i64 = 0  # Only this many of the lists, heaviest first, are added.
        self.segment: i64 = 0
        self.allowed: i64 = 0
        self.postings = 0.0  # This is the length of all the lists together.
        self.norm = 0.0  # This is the Euclidean norm of the most that each list can add.
        self.missing = 0.0  # This is the same norm for the postings that were pruned.
        # These count the groups that all searches have added, and the sums cleared.
        self.groups: i64 = 0
        self.cleared: i64 = 0

    def postings_added(self) -> i64:
        return lists.postings_in(self.groups)

    def reserve(self, terms: i64) -> None:
        self.cursors = self.cursors_memory.reserve(_CURSOR_BYTES * terms)

    def open(self, step: i64, terms: i64, flip: i64) -> None:
        """Finds the heaviest terms' lists that raise a score, or with `flip`, that lower it."""
        query, segment = self.query, steps.segment(step)
        self.segment = segment
        self.allowed = steps.allowed(step)
        self.count = 0
        self.postings = 0.0
        for i in range(terms):
            directory.prefetch(segment, query.key(i) ^ flip)
        for i in range(terms):
            span = directory.impacts_of(segment, query.key(i) ^ flip)
            piece = lists.first_piece(segment, span) if span else span
            if piece:
                cursor = self.cursors + _CURSOR_BYTES * self.count
                self.count += 1
                c.put_s64(cursor, _FIRST, piece)
                c.prefetch(piece)
                c.put_f64(cursor, _FACTOR, query.magnitude(i) * segments.largest_weight(segment))
                c.put_s64(cursor, _SPAN, span)
                self.postings += c.real(span_size(span))
        self.read = self.count
        self.find_norms()

    def find_norms(self) -> None:
        squares, missing = 0.0, 0.0
        for i in range(self.count):
            cursor = self.cursors + _CURSOR_BYTES * i
            piece = c.s64(cursor, _FIRST)
            top = level_weight(lists.top_level(piece)) * c.f64(cursor, _FACTOR)
            c.put_f64(cursor, _TOP, top)
            size = c.real(span_size(c.s64(cursor, _SPAN)))
            c.put_f64(cursor, _SHARE, c.root(c.ratio(size, self.postings)))
            squares += top * top
            pruned = level_weight(lists.pruned_level(piece)) * c.f64(cursor, _FACTOR)
            missing += pruned * pruned
        self.norm, self.missing = c.root(squares), c.root(missing)

    def rewind(self, cut: float) -> None:
        """Starts a pass that leaves out the lightest postings of each list.

        The most that is left out of each list has about the Euclidean norm `cut`. A list's cut
        grows with the root of its length, since a long list saves the most by a given cut.
        """
        impacts, scale = segments.impacts(self.segment), _FIRST_STRETCH * cut
        for _stretch in range(_STRETCHES * i64(cut > 0)):
            stretch = c.ratio(cut, self.left_out(scale))
            scale *= stretch if stretch < _MOST_STRETCH else _MOST_STRETCH
        for i in range(self.count):
            cursor = self.cursors + _CURSOR_BYTES * i
            piece, span = c.s64(cursor, _FIRST), c.s64(cursor, _SPAN)
            lowest = lists.level_below(
                c.ratio(scale * c.f64(cursor, _SHARE), c.f64(cursor, _FACTOR))
            )
            c.put_f64(cursor, _LESS, _UNSEEN_SHARE * level_weight(lowest))
            c.put_s64(cursor, _LOWEST, lowest)
            is_read = lowest < lists.top_level(piece)
            if is_read and pages.is_guarded(impacts):
                is_read = lists.verify(impacts, span, lowest)
            c.put_s64(cursor, _NEXT, piece * i64(is_read))
            prefetch_range(piece, _FIRST_BYTES_AHEAD * i64(is_read))

    def left_out(self, scale: float) -> float:
        """Returns the norm of what the lists leave out at most, if their cuts share `scale`."""
        squares = 0.0
        for i in range(self.count):
            cursor = self.cursors + _CURSOR_BYTES * i
            cut, top = scale * c.f64(cursor, _SHARE), c.f64(cursor, _TOP)
            least = cut if cut < top else top
            squares += least * least
        return c.root(squares) + _TINY

    def skip_lightest(self, most: float) -> float:
        """Leaves out the lightest lists, if they are long. Returns the most that they could add."""
        total, long = 0.0, segments.row_count(self.segment) >> _LONG_LIST_SHIFT
        self.read = self.count
        while self.read:
            cursor = self.cursors + _CURSOR_BYTES * (self.read - 1)
            if total + c.f64(cursor, _TOP) > most or span_size(c.s64(cursor, _SPAN)) < long:
                break
            total += c.f64(cursor, _TOP)
            self.read -= 1
        return total

    def has_allowed(self, window: i64) -> bool:
        """Whether any row of a window may be a hit. A filter on dates often rules out most."""
        if not self.allowed:
            return True
        end = c.least((window + 1) * WINDOW_ROWS, segments.row_count(self.segment))
        word, last = window * WINDOW_ROWS >> 6, end - 1 >> 6
        while word < last and not c.s64(self.allowed, word):
            word += 1
        return c.s64(self.allowed, word) != 0

    def add_window(self, window: i64, threshold: float) -> i64:
        """Lists in `found` the allowed rows whose sum reaches the threshold, and counts them.

        With a threshold of 0, those are the rows that have any posting. Windows must come in
        order, but the same window may be added again, and some may be left out.
        """
        impacts = segments.impacts(self.segment)
        per_unit = c.ratio(_UNITS, threshold + _TINY)
        before = self.groups
        for i in range(self.count):
            cursor = self.cursors + _CURSOR_BYTES * i
            piece = c.s64(cursor, _NEXT)
            while piece and lists.window_of(piece) < window:
                piece = lists.next_piece(impacts, piece)
                c.put_s64(cursor, _NEXT, piece)
            if piece and lists.window_of(piece) == window and i < self.read:
                added = c.add_groups(
                    lists.groups_of(piece),
                    lists.group_count(piece),
                    c.s64(cursor, _LOWEST),
                    c.f64(cursor, _FACTOR) * per_unit,
                    c.f64(cursor, _LESS),
                    self.sums,
                )
                self.groups += added
                following = lists.next_piece(impacts, piece)
                ahead = c.least(lists.bytes_of(added) + _MORE_BYTES_AHEAD, _MOST_BYTES_AHEAD)
                prefetch_range(following, ahead * c.is_less(0, following))
        if self.groups == before:
            return 0
        return self.collect(window * WINDOW_ROWS)

    def collect(self, first: i64) -> i64:
        """Moves the rows that passed the threshold to `found`, and sets all sums back to zero."""
        sums, found = self.sums, self.found
        size = c.least(WINDOW_ROWS, segments.row_count(self.segment) - first)
        count: i64 = 0
        for i in range(c.s64(sums + SUMS_COUNT, 0)):
            row = c.u16(sums + SUMS_CARRIED, i)
            total = c.u8(sums + SUMS_HIGH, row) << 8 | c.u8(sums + SUMS_LOW, row)
            c.put_u8(sums + SUMS_HIGH, row, 0)
            c.put_s64(found, count, total << 32 | first + row)
            count += c.is_less(row, size)
        c.put_s64(sums + SUMS_COUNT, 0, 0)
        c.fill(sums + SUMS_LOW, 0, size)
        self.cleared += size
        return _keep_allowed(found, count, self.allowed) if self.allowed else count


def _keep_allowed(found: i64, count: i64, allowed: i64) -> i64:
    kept: i64 = 0
    for i in range(count):
        key = c.s64(found, i)
        c.put_s64(found, kept, key)
        kept += i64(bits.has(allowed, key & bits.LOW_32))
    return kept


def heaviest_weights(segment: i64, keys: object, count: i64, weights: object) -> None:
    """For each i64 list key, writes an f64 just above its heaviest weight, or 0 if it has none."""
    given, out = c.address(keys), c.address(weights)
    for i in range(count):
        span, weight = directory.impacts_of(segment, c.s64(given, i)), 0.0
        if span:
            weight = level_weight(lists.top_level(lists.first_piece(segment, span)))
        c.put_f64(out, i, weight * segments.largest_weight(segment))
