"""Search of a segment's impact lists: exact, by upper bounds, or approximate, by their heads.

Both start from a guess of the k-th score, and go over the lists again if it was too high.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, layout
from swdb_native.base.layout import LOW_32, WINDOW_ROWS
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.impacts.accumulator import Accumulator
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import KthLevel

# The k-th estimate is seldom under this share of a guess that is about right.
_OF_GUESS: Final = 0.62
# If it is, or if fewer than k rows come near, the next guess is this much lower, so many times.
_RETREAT: Final = 0.45
_GUESSES: Final = 3
# A k-th score under this share of the k-th estimate shows that they mislead. Once, that may be one
# posting that was rounded far up. Twice, it is negative products, which only exact search sees.
_OF_ESTIMATE: Final = 0.7
# Hits that lie behind better rows score on lighter terms, so both factors are lowered for them.
_DEEP_CUT: Final = 0.55
_DEEP_FACTOR: Final = 0.9


@final
class ImpactSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.sums = Accumulator(query)
        self.kth = KthLevel()  # In units of the guess.
        self.memory = Scratch()
        self.kept: i64 = 0  # Rows, as i64 `float32 bits of the estimate << 32 | row`.
        self.refused: i64 = 0  # The deleted or filtered rows that beat the k-th estimate.

    def reserve(self, rows: i64, terms: i64) -> None:
        self.sums.reserve(terms)
        self.kept = self.memory.reserve(8 * rows)

    def search_exactly(self, step: i64) -> None:
        """A row that only loses by its matches is a hit too, if too few score above zero."""
        for flip in range(i64(2)):
            if not flip or self.scorer.top.floor <= 0:
                self.sums.open(self.scorer.segment, self.query.size, flip)
                if self.sums.missing > 0:
                    self.scorer.scan()
                    return
                self.sums.rewind(0.0)
                guess = self.sums.norm * c.f64(step, layout.STEP_REACH) * c.real(1 - flip)
                for window in range(self.window_count()):
                    self.score_by_bounds(window, _OF_GUESS * guess)

    def score_by_bounds(self, window: i64, guess: float) -> None:
        """Scores every row of a window whose bound reaches the k-th score."""
        top = self.scorer.top
        attempts: i64 = 0
        while True:
            threshold = 0.0
            if top.floor > 0:
                threshold = top.floor
            elif attempts < _GUESSES:
                threshold = guess
            self.score_best_first(self.sums.add_window(window, threshold), threshold)
            if threshold == 0 or top.floor >= threshold:
                return
            guess *= _RETREAT
            attempts += 1

    def score_best_first(self, count: i64, threshold: float) -> None:
        """The k-th score rises meanwhile, and rules out the rest."""
        found, top = self.sums.found, self.scorer.top
        sort_descending(found, count, self.kept)
        for i in range(count):
            total = c.s64(found, i) >> 32
            # From 2**20, a sum may have been cut short.
            if threshold > 0 and total < 1 << 20 and c.real(total) * threshold < 255.99 * top.floor:
                break
            self.scorer.add(c.s64(found, i) & LOW_32)
            if i & 15 == 15:
                self.scorer.flush()
        self.scorer.flush()

    def search(self, step: i64, terms: i64, deep: bool) -> None:
        """Scores the rows that do best on the heads of the lists of the heaviest terms."""
        sums, top = self.sums, self.scorer.top
        sums.open(self.scorer.segment, c.least(terms, self.query.size), 0)
        usual = guess = sums.norm * c.f64(step, layout.STEP_REACH)
        attempts: i64 = 0
        while attempts < _GUESSES and sums.count and c.f64(step, layout.STEP_ESTIMATE_FACTOR) > 0:
            if top.floor > 0:
                guess = top.floor
            if sums.missing > c.f64(step, layout.STEP_PRUNED_FACTOR) * guess:
                break
            # Many terms can make a high score of light postings, so that must not raise the cut.
            cut = c.f64(step, layout.STEP_CUT_FACTOR) * (guess if guess < usual else usual)
            factor = c.f64(step, layout.STEP_ESTIMATE_FACTOR)
            if deep:
                cut *= _DEEP_CUT
                factor *= _DEEP_FACTOR
            estimate = self.score_by_estimates(guess, cut, factor)
            if top.floor > 0 and top.floor < _OF_ESTIMATE * estimate:
                if attempts:
                    break
            elif not deep and self.scorer.is_crowded_out(step, self.refused, top.k):
                deep = True
            elif top.floor >= guess or (top.floor > 0 and estimate >= _OF_GUESS * guess):
                return
            guess *= _RETREAT
            attempts += 1
        self.search_exactly(step)

    def score_by_estimates(self, guess: float, cut: float, factor: float) -> float:
        """Scores the rows that come within a factor of the k-th estimate, which it returns."""
        kth = self.kth
        self.sums.rewind(cut)
        kth.clear(self.scorer.top.k)
        count: i64 = 0
        for window in range(self.window_count()):
            threshold = factor * _OF_GUESS
            if kth.value() > _OF_GUESS:
                threshold = factor * kth.value()
            count = self.keep(count, self.sums.add_window(window, threshold * guess), threshold)
        lowest, kept = c.float_bits(factor * kth.value()) << 32, self.kept
        passed: i64 = 0
        for i in range(count):
            c.put_s64(kept, passed, c.s64(kept, i))
            passed += 1 - c.is_less(c.s64(kept, i), lowest)
        best, allowed = c.float_bits(kth.value()) << 32, self.scorer.allowed
        self.refused = 0
        for i in range(passed):
            self.scorer.add(c.s64(kept, i) & LOW_32)
            if allowed and not bits.has(allowed, c.s64(kept, i) & LOW_32):
                self.refused += c.is_less(best, c.s64(kept, i))
        self.scorer.flush()
        return kth.value() * guess

    def keep(self, count: i64, new: i64, threshold: float) -> i64:
        found, allowed, kth = self.sums.found, self.scorer.allowed, self.kth
        for i in range(new):
            row = c.s64(found, i) & LOW_32
            estimate = c.real(c.s64(found, i) >> 32) * threshold * (1.0 / 256)
            c.put_s64(self.kept, count + i, c.float_bits(estimate) << 32 | row)
            if not allowed or bits.has(allowed, row):
                kth.add(estimate)
        return count + new

    def window_count(self) -> i64:
        rows = c.s64(self.scorer.segment, layout.SEGMENT_ROWS)
        return c.quotient(rows + WINDOW_ROWS - 1, WINDOW_ROWS)
