"""Search of a segment's impact lists: exact, by upper bounds, or approximate, by their heads."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import bits, layout
from swdb_native import kernels as c
from swdb_native.accumulator import MOST_TERMS, Accumulator
from swdb_native.layout import LOW_32, WINDOW_ROWS
from swdb_native.memory import Scratch
from swdb_native.query import Query
from swdb_native.scoring import Scorer
from swdb_native.top import RoughTop

# The lists are cut by a guess of the k-th score. They are read again if it turns out under these
# shares of the guess, or of the k-th estimate, which negative products can inflate.
_OF_GUESS: Final = 0.7
_OF_ESTIMATE: Final = 0.8
# Estimates are too coarse if the k-th score has fewer units than this for each list.
_UNITS_A_LIST: Final = 16.0


@final
class ImpactSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.sums = Accumulator(query)
        self.rough = RoughTop()
        self.chosen_memory = Scratch()
        self.found_memory = Scratch()
        self.chosen = self.chosen_memory.reserve(4 * WINDOW_ROWS)
        self.found: i64 = 0  # The rows worth scoring so far, as `estimate << 32 | row`.
        self.found_count: i64 = 0

    def reserve(self, rows: i64, k: i64, terms: i64) -> None:
        self.sums.reserve(terms)
        self.rough.reserve(k)
        self.found = self.found_memory.reserve(8 * rows)

    def search_exactly(self) -> None:
        """A row that only loses by its matches is a hit too, if too few score above zero."""
        for flip in range(i64(2)):
            if not flip or self.scorer.top.floor <= 0:
                self.sums.open(self.scorer.segment, self.query.size, flip)
                if self.sums.missing > 0 or self.sums.count > MOST_TERMS:
                    self.scorer.scan()
                    return
                self.score_by_bounds()

    def score_by_bounds(self) -> None:
        sums, top = self.sums, self.scorer.top
        sums.rewind(0.0)
        for window in range(self.window_count()):
            size = sums.add_window(window)
            # Until there is a k-th score, rows are taken in bands, best first, so that it is high.
            band = c.best_block(sums.scores, size * c.is_less(top.size, top.k))
            while top.size < top.k and band > 1:
                band = c.most(1, band * 5 >> 3)
                self.score(window, c.sweep(sums.scores, size, band, False, self.chosen))
            floor = sums.in_units(top.floor)
            self.score(window, c.sweep(sums.scores, size, floor, True, self.chosen))

    def score(self, window: i64, count: i64) -> None:
        for i in range(count):
            self.scorer.add(window * WINDOW_ROWS + c.u16(self.chosen, 2 * i))
        self.scorer.flush()

    def search(self, step: i64, terms: i64) -> None:
        """Scores the rows that do best on the heads of the lists of the heaviest terms."""
        sums, top = self.sums, self.scorer.top
        sums.open(self.scorer.segment, c.least(terms, self.query.size), 0)
        most_missing = c.f64(step, layout.STEP_PRUNED_FACTOR)
        guess = sums.norm * c.f64(step, layout.STEP_REACH)
        if top.floor > 0:
            guess = top.floor
        if sums.count and sums.count <= MOST_TERMS and sums.missing <= most_missing * guess:
            estimate = self.score_by_estimates(step, guess, 1 << 15)
            if top.floor > 0 and (
                top.floor < _OF_GUESS * guess or top.floor < _OF_ESTIMATE * estimate
            ):
                self.score_by_estimates(step, top.floor, sums.in_units(top.floor))
            is_fine = top.floor > _UNITS_A_LIST * c.real(sums.count) * sums.unit
            if is_fine and sums.missing <= most_missing * top.floor:
                return
        self.search_exactly()

    def score_by_estimates(self, step: i64, guess: float, ceiling: i64) -> float:
        """Rows must come within a factor of the k-th estimate, which it returns, or `ceiling`."""
        sums, rough, factor = self.sums, self.rough, c.f64(step, layout.STEP_ESTIMATE_FACTOR)
        sums.rewind(c.f64(step, layout.STEP_CUT_FACTOR) * guess)
        rough.clear()
        self.found_count = 0
        for window in range(self.window_count()):
            size = sums.add_window(window)
            band = sums.in_units(guess)
            while rough.floor == 0 and band > 1:
                band = c.most(1, band * 5 >> 3)
                self.keep(window, c.sweep(sums.scores, size, band, False, self.chosen))
            floor = self.threshold(factor, ceiling)
            self.keep(window, c.sweep(sums.scores, size, floor, True, self.chosen))
        lowest = self.threshold(factor, ceiling) << 32
        for i in range(self.found_count):
            if c.s64(self.found, i) >= lowest:
                self.scorer.add(c.s64(self.found, i) & LOW_32)
        self.scorer.flush()
        return rough.floor * sums.unit

    def threshold(self, factor: float, ceiling: i64) -> i64:
        kth = c.least(c.whole(self.rough.floor), ceiling)
        return c.most(1, c.least(c.whole(factor * c.real(kth)), kth))

    def keep(self, window: i64, count: i64) -> None:
        chosen, allowed, rough = self.chosen, self.scorer.allowed, self.rough
        for i in range(count):
            row, estimate = window * WINDOW_ROWS + c.u16(chosen, 2 * i), c.u16(chosen, 2 * i + 1)
            if not allowed or bits.has(allowed, row):
                c.put_s64(self.found, self.found_count, estimate << 32 | row)
                self.found_count += 1
                if c.real(estimate) > rough.floor:
                    rough.admit(c.real(estimate), row)

    def window_count(self) -> i64:
        rows = c.s64(self.scorer.segment, layout.SEGMENT_ROWS)
        return c.quotient(rows + WINDOW_ROWS - 1, WINDOW_ROWS)
