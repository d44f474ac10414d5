"""Exact search of a segment's impact lists.

Adding up whole lists gives an upper bound on each row's score. The search starts from a guess at
the k-th score, and goes over a window again if the guess was too high.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.impacts import lists
from swdb_native.impacts.accumulator import CAPPED, Accumulator
from swdb_native.plans import steps
from swdb_native.scoring.scorer import Scorer

# The first pass looks for rows down to this share of the guess. A lower share makes a second pass
# rarer, but collects more rows that turn out not to matter.
_GUESS_MARGIN: Final = 0.62
# After a pass that finds too few rows, the guess is multiplied by this, up to this many times.
_GUESS_DECAY: Final = 0.45
_MOST_GUESSES: Final = 3
# This many rows are scored before the k-th score is looked at again. A larger batch prefetches
# better, but scores more rows that could have been ruled out.
_BATCH: Final = 16
# Up to this many rows are sorted all at once.
_FEW: Final = 40
_ALMOST_ONE: Final = 0.999  # Adding this rounds a number up, unless it is all but whole.
# Long lists that add at most this share of the threshold are not read, and every row is assumed to
# get their most. A higher share reads fewer postings of common words, but scores more rows.
_SKIPPED_SHARE: Final = 0.3


@final
class ExactSearch:
    def __init__(self, sums: Accumulator, scorer: Scorer) -> None:
        self.sums = sums
        self.scorer = scorer
        self.memory = Scratch()
        self.spare = self.memory.reserve(16 * lists.WINDOW_ROWS)

    def search(self, step: i64) -> None:
        """Finds the true hits. If too few score above zero, rows with negative scores count too."""
        segment = steps.segment(step)
        for flip in range(i64(2)):
            if not flip or self.scorer.top.floor <= 0:
                self.sums.open(step, self.scorer.query.size, flip)
                if self.sums.missing > 0:
                    self.scorer.scan(step)
                    return
                self.sums.rewind(0.0)
                guess = self.sums.norm * steps.kth_ratio(step) * c.real(1 - flip)
                for window in range(lists.window_count(segments.row_count(segment))):
                    if self.sums.has_allowed(window):
                        self.score_by_bounds(step, window, _GUESS_MARGIN * guess)

    def score_by_bounds(self, step: i64, window: i64, guess: float) -> None:
        """Scores every row of a window whose upper bound is at least the k-th score."""
        top = self.scorer.top
        attempts: i64 = 0
        while True:
            threshold = 0.0
            if top.floor > 0:
                threshold = top.floor
            elif attempts < _MOST_GUESSES:
                threshold = guess
            skipped = self.sums.skip_lightest(_SKIPPED_SHARE * threshold)
            count = self.sums.add_window(window, threshold - skipped)
            self.score_best_first(step, count, threshold - skipped, skipped)
            if threshold == 0 or top.floor >= threshold:
                return
            guess *= _GUESS_DECAY
            attempts += 1

    def score_best_first(self, step: i64, count: i64, threshold: float, skipped: float) -> None:
        """Scores rows in order of their bounds, until the k-th score rules out the rest.

        The best few rows usually rule out nearly all the others, which then need no sorting.
        """
        found, best = self.sums.found, self.spare
        if count > _FEW:
            pivot, rest, taken = _pivot_of(found, count), i64(0), i64(0)
            for i in range(count):
                key = c.s64(found, i)
                c.put_s64(best, taken, key)
                c.put_s64(found, rest, key)
                rest += c.is_less(key, pivot)
                taken = i + 1 - rest
            sort_descending(best, taken, best + 8 * taken)
            self.score_sorted(step, best, taken, threshold, skipped)
            least, count = self.least_key(threshold, skipped), i64(0)
            for i in range(rest):
                key = c.s64(found, i)
                c.put_s64(found, count, key)
                count += 1 - c.is_less(key, least)
        sort_descending(found, count, best)
        self.score_sorted(step, found, count, threshold, skipped)

    def score_sorted(
        self, step: i64, keys: i64, count: i64, threshold: float, skipped: float
    ) -> None:
        least = self.least_key(threshold, skipped)
        for i in range(count):
            if c.s64(keys, i) < least:
                break
            self.scorer.taken.add(steps.first_number(step) + (c.s64(keys, i) & LOW_32))
            if i & _BATCH - 1 == _BATCH - 1:
                self.scorer.flush()
                least = self.least_key(threshold, skipped)
        self.scorer.flush()

    def least_key(self, threshold: float, skipped: float) -> i64:
        """Returns the lowest `sum << 32` with which a row may reach the k-th score."""
        needed = 255.99 * (self.scorer.top.floor - skipped)
        if not (threshold > 0 and needed > 0):
            return 0
        total, capped = c.ratio(needed, threshold) + _ALMOST_ONE, c.real(CAPPED)
        return c.left(c.whole(total if total < capped else capped), 32)


def _pivot_of(keys: i64, count: i64) -> i64:
    """Returns a key that about 20 others reach: the least of the largest keys of 8 stretches."""
    size = count >> 3
    pivot: i64 = c.left(CAPPED, 32)
    for stretch in range(i64(8)):
        largest: i64 = 0
        for i in range(stretch * size, stretch * size + size):
            largest = c.most(largest, c.s64(keys, i))
        pivot = c.least(pivot, largest)
    return pivot
