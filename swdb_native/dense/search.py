"""Scores the rows with the highest dense bounds, until the k-th score rules out the rest."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.dense import codes
from swdb_native.dense.bounds import Bounds, blocks_of
from swdb_native.dense.codes import CODE_ROWS
from swdb_native.plans import steps
from swdb_native.plans.plan import step_at
from swdb_native.scoring import top
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import HIT_BYTES

# Every bound lies within this distance of zero, and the peak of a block without any lies below.
_FARTHEST: Final = 8.0
_MOST_BISECTIONS: Final = 24
# The first round takes the rows of twice k blocks and this many more. It finds a k-th score that
# rules out most others. Each later round takes up to the second constant times as many.
_FEWEST_BLOCKS: Final = 12
_GROWTH: Final = 8
# This many rows are scored before the k-th score is looked at again.
_BATCH: Final = 16


@final
class DenseSearch:
    """Call `reserve` and `scan` once for a query. The other methods then rank by the scorer's mix.

    Their `sparse` is the most that the sparse side can add to the mixed score of a row.
    """

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.mix = scorer.mix
        self.bounds = Bounds(scorer.mix)
        self.memory = Scratch()
        self.blocks: i64 = 0  # This has the u32 index of some blocks of a segment.
        self.keys: i64 = 0  # This lists rows as the i64 `bits of a bound << 32 | number`.
        self.steps: i64 = 0
        self.count: i64 = 0

    def reserve(self, numbers: i64) -> None:
        self.bounds.reserve(numbers)
        self.keys = self.memory.reserve(16 * numbers + 4 * codes.block_count(numbers))
        self.blocks = self.keys + 16 * numbers

    def step(self, i: i64) -> i64:
        return step_at(self.steps, i, 0)

    def scan(self, query: i64, longest: float, margin: float) -> None:
        self.bounds.start(query, longest)
        for i in range(self.count):
            self.bounds.add_segment(self.step(i), margin)

    def score_listed(self, hits: i64, count: i64) -> None:
        """Scores those of a sparse search's hits that might be among the best."""
        scorer = self.scorer
        for i in range(count):
            hit = hits + HIT_BYTES * i
            if self.mix.may_reach(top.number_of(hit), top.score_of(hit), scorer.top.floor):
                self.take(top.number_of(hit))
        scorer.flush()

    def score_rest(self, sparse: float, most: i64) -> bool:
        """Returns False, with the search unfinished, if more than `most` rows need a score."""
        wanted = 2 * self.scorer.top.k + _FEWEST_BLOCKS
        while True:
            threshold = self.threshold_for(wanted, self.needed(sparse))
            count = self.collect(threshold)
            if count > most:
                return False
            sort_descending(self.keys, count, self.keys + 8 * count)
            for i in range(count):
                number = c.s64(self.keys, i) & LOW_32
                if self.bounds.of(number) >= self.needed(sparse):
                    self.take(number)
            self.scorer.flush()
            if threshold <= self.needed(sparse):
                return True
            wanted *= _GROWTH

    def take(self, number: i64) -> None:
        scorer = self.scorer
        scorer.taken.add(number)
        if scorer.taken.size - scorer.scored >= _BATCH:
            scorer.flush()

    def needed(self, sparse: float) -> float:
        """Returns the bound without which a row cannot reach the k-th score."""
        bound = c.ratio(self.mix.dense_for(self.scorer.top.floor - sparse), self.mix.unit)
        return bound if bound > -_FARTHEST else -_FARTHEST

    def threshold_for(self, wanted: i64, low: float) -> float:
        """Returns a bound that at least `wanted` blocks reach and not many more, or else `low`."""
        high, found = _FARTHEST, self.blocks_reaching(low)
        for _bisection in range(i64(_MOST_BISECTIONS)):
            if found <= 2 * wanted:
                break
            middle = 0.5 * (low + high)
            reaching = self.blocks_reaching(middle)
            if reaching >= wanted:
                low, found = middle, reaching
            else:
                high = middle
        return low

    def blocks_reaching(self, threshold: float) -> i64:
        total: i64 = 0
        for i in range(self.count):
            total += self.select_blocks(self.step(i), threshold)
        return total

    def select_blocks(self, step: i64, threshold: float) -> i64:
        return c.select(self.bounds.peaks_of(step), blocks_of(step), threshold, self.blocks)

    def collect(self, threshold: float) -> i64:
        """Lists in `keys` the allowed rows whose bound reaches a threshold, and counts them."""
        keys, bounds = self.keys, self.bounds
        count: i64 = 0
        for i in range(self.count):
            step = self.step(i)
            first, allowed = steps.first_number(step), steps.allowed(step)
            chosen = self.select_blocks(step, threshold)
            places = self.blocks + 4 * chosen
            for j in range(chosen):
                start = CODE_ROWS * c.u32(self.blocks, j)
                block = bounds.bounds + 4 * (first + start)
                for place in range(c.select(block, CODE_ROWS, threshold, places)):
                    row = start + c.u32(places, place)
                    order = c.float_bits(bounds.of(first + row) + _FARTHEST)
                    c.put_s64(keys, count, order << 32 | first + row)
                    count += i64(not allowed or bits.has(allowed, row))
        return count
