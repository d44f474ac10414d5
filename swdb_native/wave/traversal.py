"""Traversal: the first stage of the paper's search, which finds candidates in the pruned lists."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.memory import Scratch
from swdb_native.plans import steps
from swdb_native.scoring.query import Query
from swdb_native.wave import parts
from swdb_native.wave.blocks import CAPACITY, BlockQueue, block_at, first_bit
from swdb_native.wave.candidates import Candidates
from swdb_native.wave.part_order import PartOrder
from swdb_native.wave.summaries import SummaryScorer

# A term's list is not even looked up if its share of the heaviest term's weight is less than this
# times `list_factor`, because traversal would almost always stop before it.
_LIGHTEST_TERM: Final = 0.5
# A block that scores this many times the threshold is visited at once, and the others wait. A lower
# value raises the k-th best sooner, but visits more blocks that could have been skipped.
_URGENT_FACTOR: Final = 1.15
# Blocks are not sorted but taken in bands, each down to this many sixteenths of the one before.
# Narrower bands come closer to the true order, but each takes a pass over the scores.
_BAND_SIXTEENTHS: Final = 12


@final
class Traversal:
    """Visiting a block hands its rows to `candidates`, whose k-th best estimate then rises."""

    def __init__(self, query: Query, candidates: Candidates) -> None:
        self.candidates = candidates
        self.heap = candidates.best
        self.order = PartOrder(query)
        self.summaries = SummaryScorer(query, self.order)
        self.queue = BlockQueue()
        self.memory = Scratch()
        # These hold the u32 numbers of the blocks that were selected, and the i64 blocks to visit.
        self.selected = self.memory.reserve(8 * parts.PART_POSTINGS + 8 * CAPACITY)
        self.listed = self.selected + 8 * parts.PART_POSTINGS
        self.step: i64 = 0
        self.segment: i64 = 0
        self.row_bits: i64 = 0

    def run(self, step: i64) -> None:
        """Visits each block whose summary scores at least `heap_factor` times the k-th best."""
        order, heap = self.order, self.heap
        heap_factor, list_factor = steps.heap_factor(step), steps.list_factor(step)
        self.start(step)
        for i in range(order.size):
            if order.contribution(i) < list_factor * heap.floor:
                break
            self.summaries.score(i, list_factor * heap.floor)
            if steps.ordered(step):
                self.visit_best_first(order.part(i), heap_factor)
            else:
                self.visit_as_stored(order.part(i), heap_factor)
        self.visit_queued(heap_factor)
        self.candidates.estimate_all()

    def start(self, step: i64) -> None:
        self.step = step
        self.segment = steps.segment(step)
        self.row_bits = segments.row_bits(self.segment)
        lightest = _LIGHTEST_TERM * steps.list_factor(step)
        self.order.choose(self.segment, steps.query_cut(step), lightest)
        self.summaries.start()

    def visit_as_stored(self, part: i64, heap_factor: float) -> None:
        """Visits the blocks in the order in which they are stored, as Seismic does."""
        summaries, heap, data = self.summaries, self.heap, parts.data_of(self.segment, part)
        postings, starts = data + parts.postings_offset(part), parts.starts_of(part, data)
        blocks, floor = parts.block_count(part), summaries.in_units(heap_factor * heap.floor)
        for i in range(c.select_blocks(summaries.scores, blocks, floor, self.selected)):
            number = c.u32(self.selected, i)
            if c.s16(summaries.scores, number) >= summaries.in_units(heap_factor * heap.floor):
                c.put_s64(self.listed, 0, block_at(postings, starts, number, self.row_bits))
                self.candidates.add_blocks(self.step, self.listed, 1)

    def visit_best_first(self, part: i64, heap_factor: float) -> None:
        """Visits the best blocks now and queues the rest. This is the paper's ordered traversal."""
        summaries, heap = self.summaries, self.heap
        band = best = c.best_block(summaries.scores, parts.block_count(part))
        while True:
            urgent = summaries.in_units(_URGENT_FACTOR * heap_factor * heap.floor)
            if band <= urgent:
                break
            band = c.most(band * _BAND_SIXTEENTHS >> 4, urgent)
            self.candidates.add_blocks(self.step, self.listed, self.take(part, band))
            if heap.floor == 0:
                self.candidates.estimate_all()
        if best >= summaries.in_units(heap_factor * heap.floor):
            if not self.queue.has_room_for_a_part():
                self.visit_queued(heap_factor)
            self.enqueue(part, summaries.in_units(heap_factor * heap.floor))

    def visit_queued(self, heap_factor: float) -> None:
        """Visits the queue in two bands, because the better band may rule out the other."""
        heap, candidates = self.heap, self.candidates
        count = self.queue.take((1 + _URGENT_FACTOR) * 0.5 * heap_factor * heap.floor, self.listed)
        candidates.add_blocks(self.step, self.listed, count)
        count = self.queue.take(heap_factor * heap.floor, self.listed)
        candidates.add_blocks(self.step, self.listed, count)
        self.queue.size = 0

    def take(self, part: i64, floor: i64) -> i64:
        """Lists and counts the blocks that score at least `floor` and were not taken before."""
        scores, data = self.summaries.scores, parts.data_of(self.segment, part)
        postings, starts = data + parts.postings_offset(part), parts.starts_of(part, data)
        selected, listed, row_bits = self.selected, self.listed, self.row_bits
        count = c.select_blocks(scores, parts.block_count(part), floor, selected)
        for i in range(count):
            block = block_at(postings, starts, c.u32(selected, i), row_bits)
            c.prefetch(first_bit(block) >> 3)
            c.put_s64(listed, i, block)
            c.put_s16(scores, c.u32(selected, i), -1)
        return count

    def enqueue(self, part: i64, floor: i64) -> None:
        """Queues the blocks that score at least `floor` and were not taken."""
        scores, unit = self.summaries.scores, self.summaries.unit
        data = parts.data_of(self.segment, part)
        postings, starts = data + parts.postings_offset(part), parts.starts_of(part, data)
        selected, queue, row_bits = self.selected, self.queue, self.row_bits
        blocks, waiting = queue.blocks + 8 * queue.size, queue.scores + 4 * queue.size
        count = c.select_blocks(scores, parts.block_count(part), floor, selected)
        for i in range(count):
            c.put_s64(blocks, i, block_at(postings, starts, c.u32(selected, i), row_bits))
            c.put_f32(waiting, i, c.real(c.s16(scores, c.u32(selected, i))) * unit)
        queue.size += count
