"""Search of a wave segment: traversal of the pruned lists, then expansion through the graph."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import bits, layout, parts
from swdb_native import kernels as c
from swdb_native.bits import RowSet, chunked_packed, packed_at
from swdb_native.blocks import BlockQueue
from swdb_native.candidates import Candidates
from swdb_native.layout import LOW_32, PART_POSTINGS
from swdb_native.memory import Scratch, prefetch_range
from swdb_native.query import Query
from swdb_native.route import Route
from swdb_native.scoring import Scorer
from swdb_native.top import HIT_PLACE

# A block that scores this much over the threshold is visited at once, to raise the floor early.
_SURE: Final = 1.15
# A block in the queue is `postings << _SIZE_SHIFT | address of its first posting's first bit`.
_SIZE_SHIFT: Final = 51
# Summaries and sketches neglect the query's light terms, so they mislead if the k-th best has less
# than this share of what the heaviest term could add.
_LOWEST_FLOOR: Final = 0.04


@final
class WaveSearch:
    def __init__(self, query: Query, scorer: Scorer) -> None:
        self.query = query
        self.scorer = scorer
        self.route = Route(query)
        self.candidates = Candidates(query, scorer)
        self.queue = BlockQueue()
        self.expanded = RowSet()
        self.memory = Scratch()
        self.chosen = self.memory.reserve(4 * PART_POSTINGS)
        self.segment: i64 = 0
        self.width: i64 = 0

    def reserve(self, rows: i64, k: i64, terms: i64) -> None:
        self.candidates.reserve(rows, k)
        self.expanded.reserve(rows)
        self.route.reserve(rows, terms)

    def start(self, step: i64) -> None:
        self.segment = c.s64(step, layout.STEP_SEGMENT)
        self.width = c.s64(self.segment, layout.SEGMENT_WIDTH)
        self.candidates.start(self.segment, c.s64(step, layout.STEP_ALLOWED))

    def search(self, step: i64) -> bool:
        """Whether the hits can be trusted. If not, they lie too deep for the pruned lists."""
        self.start(step)
        self.traverse(step)
        self.candidates.settle(c.f64(step, layout.STEP_SKETCH_FACTOR))
        if self.scorer.top.floor <= 0 or self.candidates.rough.floor < _LOWEST_FLOOR:
            return False
        if self.candidates.allowed and self.turned_away() > c.s64(step, layout.STEP_DEEPEST):
            return False
        self.expand(step)
        return True

    def traverse(self, step: i64) -> None:
        """Visits the blocks whose summaries score within `heap_factor` of the k-th best row."""
        route, rough = self.route, self.candidates.rough
        heap_factor = c.f64(step, layout.STEP_HEAP_FACTOR)
        list_factor = c.f64(step, layout.STEP_LIST_FACTOR)
        size = route.plan(self.segment, c.s64(step, layout.STEP_QUERY_CUT))
        self.queue.clear()
        for i in range(c.least(size, 2)):
            route.fetch_buckets(i)
        if size:
            route.fetch_runs(0)
        for i in range(size):
            if route.promise(i) < list_factor * rough.floor:
                break
            if i + 2 < size and route.promise(i + 2) >= list_factor * rough.floor:
                route.fetch_buckets(i + 2)
            if i + 1 < size and route.promise(i + 1) >= list_factor * rough.floor:
                route.fetch_runs(i + 1)
            route.score_summaries(i)
            if c.s64(step, layout.STEP_ORDERED):
                self.queue_blocks(route.part(i), heap_factor)
            else:
                self.visit_as_stored(route.part(i), heap_factor)
        self.visit_queued(heap_factor)
        self.candidates.sketch_all()

    def queue_blocks(self, part: i64, heap_factor: float) -> None:
        """Ordered traversal. Only the blocks that are sure to raise the floor are visited now."""
        rough = self.candidates.rough
        if not self.queue.has_room_for_a_part():
            self.visit_queued(heap_factor)
            self.queue.clear()
        band: i64 = 0
        if rough.floor == 0:
            band = c.best_block(self.route.scores, c.u16(part, layout.PART_BLOCKS))
        while rough.floor == 0 and band:
            band = band * 3 >> 2
            self.push(part, band)
            self.visit_queued(0.0)
            self.candidates.sketch_all()
        self.push(part, self.route.in_units(heap_factor * rough.floor))
        self.visit_queued(heap_factor * _SURE)

    def push(self, part: i64, floor: i64) -> None:
        scores, unit, data = self.route.scores, self.route.unit, self.route.data(part)
        postings, starts = data + parts.postings_at(part), parts.starts_of(part, data)
        chosen, width = self.chosen, self.width
        for i in range(c.select_blocks(scores, c.u16(part, layout.PART_BLOCKS), floor, chosen)):
            number = c.u32(chosen, i)
            block = _block(postings, starts, number, width)
            c.prefetch(_first_bit(block) >> 3)
            self.queue.push(c.float_bits(c.real(c.s16(scores, number)) * unit), block)
            c.put_s16(scores, number, -1)

    def visit_queued(self, factor: float) -> None:
        while True:
            block = self.queue.pop(factor * self.candidates.rough.floor)
            if block < 0:
                return
            self.visit(block)

    def visit_as_stored(self, part: i64, heap_factor: float) -> None:
        route, rough, data = self.route, self.candidates.rough, self.route.data(part)
        postings, starts = data + parts.postings_at(part), parts.starts_of(part, data)
        blocks, floor = c.u16(part, layout.PART_BLOCKS), route.in_units(heap_factor * rough.floor)
        for i in range(c.select_blocks(route.scores, blocks, floor, self.chosen)):
            number = c.u32(self.chosen, i)
            if c.s16(route.scores, number) >= route.in_units(heap_factor * rough.floor):
                self.visit(_block(postings, starts, number, self.width))

    def visit(self, block: i64) -> None:
        for i in range((block >> _SIZE_SHIFT) + 1):
            self.candidates.add(packed_at(_first_bit(block) + i * self.width, self.width))
        self.candidates.advance()

    def turned_away(self) -> i64:
        """How many blocks beat the k-th best with a row that is deleted or filtered out."""
        queue, floor = self.queue, self.candidates.rough.floor
        count: i64 = 0
        for i in range(queue.size):
            if queue.score(i) > floor:
                row = packed_at(_first_bit(queue.block(i)), self.width)
                if not bits.has(self.candidates.allowed, row):
                    count += 1
        return count

    def expand(self, step: i64) -> None:
        """Scores the graph neighbours of the top k, and then those of the rows that this adds."""
        top, expanded = self.scorer.top, self.expanded
        graph = c.s64(self.segment, layout.SEGMENT_GRAPH)
        degree = c.s64(self.segment, layout.SEGMENT_DEGREE)
        edges, hops = c.least(c.s64(step, layout.STEP_N_KNN), degree), c.s64(step, layout.STEP_HOPS)
        expanded.clear()
        while hops and edges:
            first = expanded.size
            for i in range(top.size):
                place = c.s64(top.hit(i), HIT_PLACE)
                if place >> 32 == self.scorer.step and expanded.add(place & LOW_32):
                    edge = c.at(graph, (place & LOW_32) * degree * self.width >> 3)
                    prefetch_range(edge, (edges * self.width >> 3) + 1)
            if first == expanded.size:
                return
            for i in range(first, expanded.size):
                for j in range(edges):
                    edge = c.u32(expanded.rows, i) * degree + j
                    self.candidates.add(chunked_packed(graph, edge, self.width))
            self.candidates.settle(c.f64(step, layout.STEP_SKETCH_FACTOR))
            hops -= 1


def _block(postings: i64, starts: i64, number: i64, width: i64) -> i64:
    """A block as the queue holds it."""
    if not starts:
        return 8 * postings + number * width
    first, end = c.u16(starts, number), c.u16(starts, number + 1)
    return (end - first - 1) << _SIZE_SHIFT | 8 * postings + first * width


def _first_bit(block: i64) -> i64:
    return block & (1 << _SIZE_SHIFT) - 1
