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
# Long lists that add at most this share of the threshold are not read, and every row is assumed to
# get their most. A higher share reads fewer postings of common words, but scores more rows.
_SKIPPED_SHARE: Final = 0.3


@final
class ExactSearch:
    def __init__(self, sums: Accumulator, scorer: Scorer) -> None:
        self.sums = sums
        self.scorer = scorer
        self.memory = Scratch()
        self.spare = self.memory.reserve(8 * lists.WINDOW_ROWS)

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
        """Scores rows in order of their bounds, until the k-th score rules out the rest."""
        found, top = self.sums.found, self.scorer.top
        sort_descending(found, count, self.spare)
        for i in range(count):
            total = c.s64(found, i) >> 32
            needed = 255.99 * (top.floor - skipped)
            if threshold > 0 and total < CAPPED and c.real(total) * threshold < needed:
                break
            self.scorer.taken.add(steps.first_number(step) + (c.s64(found, i) & LOW_32))
            if i & _BATCH - 1 == _BATCH - 1:
                self.scorer.flush()
        self.scorer.flush()
