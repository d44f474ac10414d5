"""Searches a segment's impact lists, either exactly or by accumulation.

Exact search adds up whole lists, which gives an upper bound on each row's score. Accumulation adds
only the heavy postings, which finds candidates. Both start from a guess at the k-th score, and go
over the lists again if the guess was too high.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.impacts import lists
from swdb_native.impacts.accumulator import CAPPED, Accumulator
from swdb_native.plans import steps
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import Histogram
from swdb_native.wave.candidates import Candidates

# The first pass looks for rows down to this share of the guess. A lower share makes a second pass
# rarer, but collects more rows that turn out not to matter.
_GUESS_MARGIN: Final = 0.62
# After a pass that finds too few rows, the guess is multiplied by this, up to this many times.
_GUESS_DECAY: Final = 0.45
_MOST_GUESSES: Final = 3
# Estimates mislead if the k-th score is less than this share of the k-th estimate. The first time,
# the cause may be one posting that was rounded far up. The second time it is negative products,
# which only exact search can see.
_MISLEADING_SHARE: Final = 0.7
# Hits that lie behind many refused rows owe their scores to lighter terms. For them, the cut and
# the other factors are multiplied by these, which gains recall and costs time.
_DEEP_CUT: Final = 0.4
_DEEP_FACTOR: Final = 0.87
# Exact search scores this many rows before it looks at the k-th score again. A larger batch
# prefetches better, but scores more rows that could have been ruled out.
_BATCH: Final = 16
# Sums are ranked in steps of one part in this many of the guess.
_LEVELS: Final = 128.0
# Before the k-th sum is known, it is taken to be `_WHOLE_SHARE - _SHARE_PER_CUT * cut` of the
# guess, and at least the last of these. A lower share collects more rows that do not matter.
_WHOLE_SHARE: Final = 0.72
_SHARE_PER_CUT: Final = 0.45
_LOWEST_SHARE: Final = 0.2
# The windows so far should hold their share of the hits, give or take this many standard errors.
_RANK_MARGIN: Final = 1.5


@final
class ImpactSearch:
    def __init__(self, query: Query, scorer: Scorer, candidates: Candidates) -> None:
        self.query = query
        self.candidates = candidates
        self.scorer = scorer
        self.sums = Accumulator(query)
        self.levels = Histogram()  # A level is an estimate, in `_LEVELS` parts of the guess.
        self.memory = Scratch()
        self.kept: i64 = 0  # Each row here is the i64 `level << 32 | row`.
        self.kth_sum = 0.0  # This is the highest k-th sum of the segments searched so far.
        self.refused: i64 = 0  # This counts the deleted or filtered rows above the k-th estimate.

    def reserve(self, rows: i64, terms: i64) -> None:
        self.sums.reserve(terms)
        self.kept = self.memory.reserve(8 * rows)

    def clear(self) -> None:
        """Starts a query."""
        self.kth_sum = 0.0

    def search_exactly(self, step: i64) -> None:
        """Finds the true hits. If too few score above zero, rows with negative scores count too."""
        for flip in range(i64(2)):
            if not flip or self.scorer.top.floor <= 0:
                self.sums.open(self.scorer.segment, self.query.size, flip)
                if self.sums.missing > 0:
                    self.scorer.scan()
                    return
                self.sums.rewind(0.0)
                guess = self.sums.norm * steps.kth_ratio(step) * c.real(1 - flip)
                for window in range(self.window_count()):
                    self.score_by_bounds(window, _GUESS_MARGIN * guess)

    def score_by_bounds(self, window: i64, guess: float) -> None:
        """Scores every row of a window whose upper bound is at least the k-th score."""
        top = self.scorer.top
        attempts: i64 = 0
        while True:
            threshold = 0.0
            if top.floor > 0:
                threshold = top.floor
            elif attempts < _MOST_GUESSES:
                threshold = guess
            self.score_best_first(self.sums.add_window(window, threshold), threshold)
            if threshold == 0 or top.floor >= threshold:
                return
            guess *= _GUESS_DECAY
            attempts += 1

    def score_best_first(self, count: i64, threshold: float) -> None:
        """Scores rows in order of their bounds, until the k-th score rules out the rest."""
        found, top = self.sums.found, self.scorer.top
        sort_descending(found, count, self.kept)
        for i in range(count):
            total = c.s64(found, i) >> 32
            if threshold > 0 and total < CAPPED and c.real(total) * threshold < 255.99 * top.floor:
                break
            self.scorer.add(c.s64(found, i) & LOW_32)
            if i & _BATCH - 1 == _BATCH - 1:
                self.scorer.flush()
        self.scorer.flush()

    def search(self, step: i64, terms: i64, deep: bool) -> None:
        """Searches by accumulation. `deep` says that the best rows are known to be refused."""
        sums, top = self.sums, self.scorer.top
        sums.open(self.scorer.segment, c.least(terms, self.query.size), 0)
        usual = guess = sums.norm * steps.kth_ratio(step)
        attempts: i64 = 0
        while attempts < _MOST_GUESSES and sums.count and steps.estimate_factor(step) > 0:
            if top.floor > 0:
                guess = top.floor
            if sums.missing > steps.pruned_factor(step) * guess:
                break
            # Many terms can make a high score of light postings, so that must not raise the cut.
            cut = steps.cut_factor(step) * (guess if guess < usual else usual)
            factor = steps.estimate_factor(step)
            if deep:
                cut *= _DEEP_CUT
                factor *= _DEEP_FACTOR
            estimate = self.score_by_estimates(step, guess, cut, factor, deep)
            if top.floor > 0 and top.floor < _MISLEADING_SHARE * estimate:
                if attempts:
                    break
            elif not deep and self.scorer.refuses_too_many(step, self.refused, top.k):
                deep = True
                self.candidates.reconsider()
            elif top.floor >= guess or (
                top.floor >= _GUESS_MARGIN * guess and estimate >= _likely_sum(guess, cut)
            ):
                self.kth_sum = estimate
                return
            guess *= _GUESS_DECAY
            attempts += 1
        self.search_exactly(step)

    def score_by_estimates(
        self, step: i64, guess: float, cut: float, factor: float, deep: bool
    ) -> float:
        """Scores the best of the rows within a factor of the k-th sum, and returns that sum."""
        levels, k, windows = self.levels, self.scorer.top.k, self.window_count()
        self.sums.rewind(cut)
        levels.clear()
        earlier = c.least(c.whole(c.ratio(self.kth_sum, guess) * _LEVELS), c.whole(_LEVELS))
        least = c.most(earlier, c.whole(c.ratio(_likely_sum(guess, cut), guess) * _LEVELS))
        count: i64 = 0
        for window in range(windows):
            expected = c.ratio(c.real(k * window), c.real(windows))
            rank = c.least(k, c.whole(expected + _RANK_MARGIN * c.root(expected)) + 1)
            share = factor * c.real(c.most(least, levels.ranked(rank))) * (1 / _LEVELS)
            count = self.keep(count, self.sums.add_window(window, share * guess), share)
        kth = c.most(earlier, levels.ranked(k))
        lowest, kept = c.whole(factor * c.real(kth)) << 32, self.kept
        passed: i64 = 0
        for i in range(count):
            c.put_s64(kept, passed, c.s64(kept, i))
            passed += 1 - c.is_less(c.s64(kept, i), lowest)
        self.refused = self.candidates.add_rows(kept, passed, kth << 32)
        self.candidates.score_best(steps.sketch_factor(step) * (_DEEP_FACTOR if deep else 1.0))
        return c.real(kth) * (1 / _LEVELS) * guess

    def keep(self, count: i64, new: i64, threshold: float) -> i64:
        """Appends the rows that a window has found to `kept`, and returns their new number."""
        found, allowed, levels, kept = self.sums.found, self.scorer.allowed, self.levels, self.kept
        per_unit = c.whole(threshold * _LEVELS * 256)
        for i in range(new):
            row, level = c.s64(found, i) & LOW_32, (c.s64(found, i) >> 32) * per_unit >> 16
            c.put_s64(kept, count + i, level << 32 | row)
            if not allowed or bits.has(allowed, row):
                levels.add(level)
        return count + new

    def window_count(self) -> i64:
        return lists.window_count(segments.row_count(self.scorer.segment))


def _likely_sum(guess: float, cut: float) -> float:
    """Returns a low estimate of the k-th sum, if the k-th score is `guess`."""
    likely = _WHOLE_SHARE * guess - _SHARE_PER_CUT * cut
    return likely if likely > _LOWEST_SHARE * guess else _LOWEST_SHARE * guess
