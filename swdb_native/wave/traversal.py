"""Search of a wave segment: traversal of the pruned lists, then expansion through the graph."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.bits import RowSet, chunked_packed
from swdb_native.base.layout import LOW_32, PART_POSTINGS
from swdb_native.base.memory import Scratch, prefetch_range
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import HIT_PLACE
from swdb_native.wave import parts
from swdb_native.wave.blocks import CAPACITY, BlockQueue, block_at, first_bit
from swdb_native.wave.candidates import Candidates
from swdb_native.wave.summaries import Route

# A term under this share of the heaviest, times `list_factor`, would hardly ever be reached.
_LIGHTEST: Final = 0.5
# A block that scores this much over the threshold is visited at once, to raise the floor early.
_SURE: Final = 1.15
# Those are taken in bands, each reaching down to this many sixteenths of the one before.
_BAND: Final = 12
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
        self.chosen = self.memory.reserve(8 * PART_POSTINGS + 8 * CAPACITY)
        self.listed = self.chosen + 8 * PART_POSTINGS
        self.most_stops: i64 = 1 << 40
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
        self.candidates.settle(step)
        if self.scorer.top.floor <= 0 or self.candidates.rough.floor < _LOWEST_FLOOR:
            return False
        early = c.least(self.candidates.early(), self.candidates.seen.size)
        if self.scorer.is_crowded_out(step, self.candidates.refused, early):
            return False
        self.expand(step)
        return True

    def traverse(self, step: i64) -> None:
        """Visits the blocks whose summaries score within `heap_factor` of the k-th best row."""
        route, rough = self.route, self.candidates.rough
        heap_factor = c.f64(step, layout.STEP_HEAP_FACTOR)
        list_factor = c.f64(step, layout.STEP_LIST_FACTOR)
        size = route.plan(self.segment, c.s64(step, layout.STEP_QUERY_CUT), _LIGHTEST * list_factor)
        size = c.least(size, self.most_stops)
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
                self.visit_best_first(route.part(i), heap_factor)
            else:
                self.visit_as_stored(route.part(i), heap_factor)
        self.visit_queued(heap_factor)
        self.candidates.sketch_all()

    def visit_best_first(self, part: i64, heap_factor: float) -> None:
        """Ordered traversal. Blocks that are sure to raise the floor go now, and the rest wait."""
        route, rough = self.route, self.candidates.rough
        band = best = c.best_block(route.scores, c.u16(part, layout.PART_BLOCKS))
        while True:
            sure = route.in_units(_SURE * heap_factor * rough.floor)
            if band <= sure:
                break
            band = c.most(band * _BAND >> 4, sure)
            self.candidates.add_blocks(self.listed, self.take(part, band), self.width)
            if rough.floor == 0:
                self.candidates.sketch_all()
        if best >= route.in_units(heap_factor * rough.floor):
            if not self.queue.has_room_for_a_part():
                self.visit_queued(heap_factor)
            self.enqueue(part, route.in_units(heap_factor * rough.floor))

    def take(self, part: i64, floor: i64) -> i64:
        """Lists the part's blocks that reach the floor and have not been taken, and counts them."""
        scores, data = self.route.scores, self.route.data(part)
        postings, starts = data + parts.postings_at(part), parts.starts_of(part, data)
        chosen, listed, width = self.chosen, self.listed, self.width
        count = c.select_blocks(scores, c.u16(part, layout.PART_BLOCKS), floor, chosen)
        for i in range(count):
            block = block_at(postings, starts, c.u32(chosen, i), width)
            c.prefetch(first_bit(block) >> 3)
            c.put_s64(listed, i, block)
            c.put_s16(scores, c.u32(chosen, i), -1)
        return count

    def enqueue(self, part: i64, floor: i64) -> None:
        scores, unit, data = self.route.scores, self.route.unit, self.route.data(part)
        postings, starts = data + parts.postings_at(part), parts.starts_of(part, data)
        chosen, queue, width = self.chosen, self.queue, self.width
        blocks, waiting = queue.blocks + 8 * queue.size, queue.scores + 4 * queue.size
        count = c.select_blocks(scores, c.u16(part, layout.PART_BLOCKS), floor, chosen)
        for i in range(count):
            c.put_s64(blocks, i, block_at(postings, starts, c.u32(chosen, i), width))
            c.put_f32(waiting, i, c.real(c.s16(scores, c.u32(chosen, i))) * unit)
        queue.size += count

    def visit_queued(self, heap_factor: float) -> None:
        """In two bands, as the better one may raise the floor over the other."""
        rough, candidates = self.candidates.rough, self.candidates
        count = self.queue.take((1 + _SURE) * 0.5 * heap_factor * rough.floor, self.listed)
        candidates.add_blocks(self.listed, count, self.width)
        count = self.queue.take(heap_factor * rough.floor, self.listed)
        candidates.add_blocks(self.listed, count, self.width)
        self.queue.size = 0

    def visit_as_stored(self, part: i64, heap_factor: float) -> None:
        route, rough, data = self.route, self.candidates.rough, self.route.data(part)
        postings, starts = data + parts.postings_at(part), parts.starts_of(part, data)
        blocks, floor = c.u16(part, layout.PART_BLOCKS), route.in_units(heap_factor * rough.floor)
        for i in range(c.select_blocks(route.scores, blocks, floor, self.chosen)):
            number = c.u32(self.chosen, i)
            if c.s16(route.scores, number) >= route.in_units(heap_factor * rough.floor):
                c.put_s64(self.listed, 0, block_at(postings, starts, number, self.width))
                self.candidates.add_blocks(self.listed, 1, self.width)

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
            self.candidates.settle(step)
            hops -= 1
