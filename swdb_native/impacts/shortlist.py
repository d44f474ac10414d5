"""The rows with the best sums, gathered from every window of the segments that are searched."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.impacts import lists
from swdb_native.impacts.accumulator import Accumulator
from swdb_native.plans import steps

# Sums are ranked by *grade*, of which the guess at the k-th score has this many.
_GRADES_IN_GUESS: Final = 128.0
_GRADES: Final = 768
# The windows so far should hold their share of the list, give or take this many standard errors.
_RANK_MARGIN: Final = 1.5
# The best rows may all lie in the first windows, so at least this share of the list is always kept.
_LEAST_SHARE: Final = 0.33
# If the first window has less than this much of its share of the list, the threshold is multiplied
# by the second constant and the window is added again, up to this many times.
_SPARSEST_WINDOW: Final = 0.5
_FALL: Final = 0.7
_MOST_FALLS: Final = 4


@final
class Shortlist:
    """Call `start`, then `add_segment` for each segment, and then `sort`.

    The threshold only rises after the first window, so no row above its last value is left out.
    """

    def __init__(self, sums: Accumulator) -> None:
        self.sums = sums
        self.memory = Scratch()
        self.counts: i64 = 0  # This has a u32 for each grade.
        self.keys: i64 = 0  # Each row here is the i64 `grade << 32 | its number in the plan`.
        self.numbers: i64 = 0  # After `sort`, this has the u32 numbers, best first.
        self.size: i64 = 0
        self.wanted: i64 = 0
        self.factor = 0.0
        self.guess = 0.0
        self.threshold = 0.0  # This is a share of the guess.
        self.rows: i64 = 0
        self.passed: i64 = 0  # This counts the rows of the windows that have been added.
        # `above` counts the rows of `grade` or better.
        self.grade: i64 = 0
        self.above: i64 = 0
        # After `sort`, `counts` has the number of rows of each grade or better, from this one up.
        self.lowest: i64 = 0

    def reserve(self, numbers: i64) -> None:
        self.counts = self.memory.reserve(4 * _GRADES + 12 * numbers)
        self.keys = self.counts + 4 * _GRADES

    def start(self, rows: i64, wanted: i64, factor: float, guess: float, threshold: float) -> None:
        """Starts a list of the rows whose sum is at least `factor` times that of rank `wanted`.

        The segments have so many `rows`, and that sum is likely to be `threshold` times the guess.
        """
        self.rows, self.wanted, self.factor = rows, wanted, factor
        self.guess, self.threshold = guess, threshold
        self.passed = 0
        self.empty()

    def empty(self) -> None:
        c.fill(self.counts, 0, 4 * _GRADES)
        self.size = self.grade = self.above = 0

    def add_segment(self, step: i64, rows: i64) -> None:
        """Adds the first rows of the step's segment, whose lists `sums` must have open."""
        for window in range(lists.window_count(rows)):
            size = c.least(lists.WINDOW_ROWS, rows - window * lists.WINDOW_ROWS)
            if not self.sums.has_allowed(window):
                self.rows -= size
                continue
            is_first = self.passed == 0
            self.passed += size
            expected = c.ratio(c.real(self.wanted * self.passed), c.real(self.rows))
            self.add_window(step, window)
            for _fall in range(_MOST_FALLS * i64(is_first)):
                if self.threshold_at(c.whole(_SPARSEST_WINDOW * expected) + 1) >= self.threshold:
                    break
                self.threshold *= _FALL
                self.empty()
                self.add_window(step, window)
            rank = c.whole(expected + _RANK_MARGIN * c.root(expected)) + 1
            rank = c.least(self.wanted, c.most(rank, c.whole(_LEAST_SHARE * c.real(self.wanted))))
            if self.threshold_at(rank) > self.threshold:
                self.threshold = self.threshold_at(rank)

    def add_window(self, step: i64, window: i64) -> None:
        new = self.sums.add_window(window, self.threshold * self.guess)
        found, keys, counts = self.sums.found, self.keys + 8 * self.size, self.counts
        per_unit, first = c.whole(self.threshold * _GRADES_IN_GUESS * 256), steps.first_number(step)
        above, current = self.above, self.grade
        for i in range(new):
            grade = c.least((c.s64(found, i) >> 32) * per_unit >> 16, _GRADES - 1)
            c.put_s64(keys, i, grade << 32 | first + (c.s64(found, i) & LOW_32))
            c.put_u32(counts, grade, c.u32(counts, grade) + 1)
            above += 1 - c.is_less(grade, current)
        self.above = above
        self.size += new

    def threshold_at(self, rank: i64) -> float:
        """Returns the factor times the sum of this rank so far, or 0 if there are too few rows."""
        counts, grade, above = self.counts, self.grade, self.above
        if self.size < rank:
            return 0.0
        while above < rank:
            grade -= 1
            above += c.u32(counts, grade)
        while above - c.u32(counts, grade) >= rank:
            above -= c.u32(counts, grade)
            grade += 1
        self.grade, self.above = grade, above
        return self.factor * c.real(grade) * (1 / _GRADES_IN_GUESS)

    def sort(self) -> None:
        """Fills `numbers`, and sets `size` to the number of rows above the threshold."""
        counts, keys = self.counts, self.keys
        numbers = self.numbers = keys + 8 * self.size
        lowest = c.least(c.whole(self.threshold * _GRADES_IN_GUESS), _GRADES - 1)
        size: i64 = 0
        best: i64 = 0
        for i in range(self.size):
            key = c.s64(keys, i)
            c.put_s64(keys, size, key)
            size += 1 - c.is_less(key >> 32, lowest)
            best = c.most(best, key >> 32)
        total: i64 = 0
        for i in range(best + 1 - lowest):
            count = c.u32(counts, best - i)
            c.put_u32(counts, best - i, total)
            total += count
        for i in range(size):
            grade, number = c.u32(keys, 2 * i + 1), c.u32(keys, 2 * i)
            place = c.u32(counts, grade)
            c.put_u32(counts, grade, place + 1)
            c.put_u32(numbers, place, number)
        self.size, self.lowest = size, lowest

    def is_flat(self, rank: i64, share: float) -> bool:
        """After `sort`, tells whether every listed sum is at least a share of that of this rank."""
        if self.size <= rank:
            return True
        last = self.lowest
        while c.u32(self.counts, last + 1) == self.size and last + 2 < _GRADES:
            last += 1
        above = c.whole(c.ratio(c.real(last), share)) + 1
        return above >= _GRADES or c.u32(self.counts, above) < rank
