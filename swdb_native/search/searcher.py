"""Runs a plan over a collection's segments."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.memory import Scratch
from swdb_native.dense.search import DenseSearch
from swdb_native.impacts.accumulation import Accumulation
from swdb_native.impacts.accumulator import Accumulator
from swdb_native.impacts.exact import ExactSearch
from swdb_native.impacts.lists import GROUP_BYTES
from swdb_native.plans import steps
from swdb_native.plans.plan import Plan, step_at
from swdb_native.rows.rows import MAX_TERMS
from swdb_native.rows.term_cache import TermCache
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import HIT_BYTES, Top
from swdb_native.search.hits import Payload, make_hits
from swdb_native.wave.search import WaveSearch

_FLOAT32_MAX: Final = 3.4028234663852886e38


@final
class Searcher:
    """Holds the scratch memory for one search at a time, and can run any plan."""

    def __init__(self) -> None:
        self.query = Query()
        self.top = Top()
        self.scorer = Scorer(self.query, self.top)
        self.wave = WaveSearch(self.query, self.scorer)
        self.sums = Accumulator(self.query)
        self.exact = ExactSearch(self.sums, self.scorer)
        self.accumulation = Accumulation(self.sums, self.wave.candidates)
        self.dense = DenseSearch(self.scorer)
        self.vocabulary: i64 = 0
        self.memory = Scratch()
        self.terms: i64 = 0
        self.weights: i64 = 0
        self.size: i64 = 0

    def load(
        self, vector: dict[object, object], kind: object, cache: TermCache, reader: object
    ) -> bool:
        """Loads a query of built-in terms and weights. Returns False if it needs a full check."""
        room: i64 = len(vector)
        if room > MAX_TERMS:
            return False
        terms = self.terms = self.memory.reserve(16 * room)
        weights = self.weights = terms + 8 * room
        size: i64 = 0
        for term, given in vector.items():
            if type(term) is not kind or size == room:
                return False
            if isinstance(given, float):
                weight = given
            elif isinstance(given, int) and -(1 << 53) < given < 1 << 53:
                weight = float(given)
            else:
                return False
            key = c.term_key(term)
            if key == -1 or not abs(weight) <= _FLOAT32_MAX:
                return False
            cache.prefetch(key)
            c.put_s64(terms, size, key)
            c.put_f64(weights, size, c.bits_float(c.float_bits(weight)))
            size += 1
        self.size = size
        listed: list[object] | None = None
        for i in range(size):
            number = cache.get(c.s64(terms, i))
            if number < 0:
                listed = listed or list(vector)
                number = cache.look_up(reader, listed[i])
            c.put_s64(terms, i, number)
        return True

    def load_numbered(self, terms: object, weights: object, size: i64) -> None:
        """Loads a query of i64 term numbers and f64 weights."""
        self.terms = self.memory.reserve(16 * size)
        self.weights, self.size = self.terms + 8 * size, size
        c.copy(self.terms, c.address(terms), 8 * size)
        c.copy(self.weights, c.address(weights), 8 * size)

    def apply_idf(self, plan: Plan) -> None:
        if plan.idf is not None:
            plan.idf.apply_idf(self.terms, self.weights, self.size)

    def search(self, plan: Plan, hit: object, payload: Payload | None) -> list[object]:
        """Returns the hits of the query that was loaded."""
        self.apply_idf(plan)
        self.find(plan)
        return make_hits(self.top.hits, plan.offset, self.top.size, hit, payload)

    def find(self, plan: Plan) -> None:
        """Leaves the sorted hits of the query that was loaded in `top`."""
        self.reserve(plan, self.size)
        first_step, count = plan.steps, plan.count
        c.release_gil()
        self.add_terms(self.terms, self.weights, self.size)
        self.run(first_step, count)
        c.acquire_gil()

    def search_many(
        self, plan: Plan, queries: tuple[object, object, object], sizes: object, hits: object
    ) -> None:
        """Writes each query's hits to its room for k in `hits`, and their i64 number to `sizes`.

        `queries` are i64 starts, i64 term numbers and f64 weights.
        """
        starts, terms, weights = c.address(queries[0]), c.address(queries[1]), c.address(queries[2])
        filled, out = c.address(sizes), c.address(hits)
        total: i64 = len(memoryview(sizes))  # type: ignore[arg-type]
        longest: i64 = 0
        for i in range(total):
            longest = c.most(longest, c.s64(starts, i + 1) - c.s64(starts, i))
        self.reserve(plan, longest)
        first_step, count, room = plan.steps, plan.count, HIT_BYTES * plan.k
        c.release_gil()
        for i in range(total):
            first, size = c.s64(starts, i), c.s64(starts, i + 1) - c.s64(starts, i)
            self.add_terms(terms + 8 * first, weights + 8 * first, size)
            self.run(first_step, count)
            c.put_s64(filled, i, self.top.size)
            c.copy(out + room * i, self.top.hits, HIT_BYTES * self.top.size)
        c.acquire_gil()

    def reserve(self, plan: Plan, terms: i64) -> None:
        self.query.reserve(terms, plan.vocabulary, plan.largest)
        self.vocabulary = plan.vocabulary
        self.top.reserve(plan.k, plan.groups, plan.lowest)
        self.scorer.weighting.use(plan.weighting)
        self.scorer.reserve(plan.numbers, plan.numbering, plan.is_guarded())
        self.wave.reserve(plan, terms)
        self.sums.reserve(terms)
        self.accumulation.reserve(plan.count, plan.numbers)

    def add_terms(self, terms: i64, weights: i64, size: i64) -> None:
        for i in range(size):
            term, weight = c.s64(terms, i), c.f64(weights, i)
            if term >= 0 and term < self.vocabulary and weight != 0:
                self.query.add(term, weight)

    def run(self, first_step: i64, count: i64) -> None:
        """Searches `count` segments, and leaves the sorted hits in `top`."""
        self.top.clear()
        if self.query.size and count:
            self.query.prepare()
            shape = self.query.shape()
            if not self.run_steps(first_step, count, shape, True):
                self.run_steps(first_step, count, shape, False)
            self.top.sort()
        self.query.clear()

    def run_steps(self, first_step: i64, count: i64, shape: i64, may_traverse: bool) -> bool:
        """Returns False if a traversal cannot be trusted. Accumulation must then take its place.

        The exact searches come last, because the k-th score so far saves most of their work.
        """
        accumulation = self.accumulation
        self.wave.clear()
        accumulation.clear()
        for i in range(count):
            step = step_at(first_step, i, shape)
            method = steps.method(step)
            if method == steps.ACCUMULATE or (method == steps.TRAVERSE and not may_traverse):
                accumulation.add(step)
        has_accumulated = accumulation.count > 0 and accumulation.search()
        if has_accumulated:
            self.wave.expansion.run(accumulation.step(0))
        for i in range(count * i64(may_traverse)):
            step = step_at(first_step, i, shape)
            if steps.method(step) == steps.TRAVERSE and not self.traverse(step):
                return False
        self.top.demand_lowest()
        for i in range(accumulation.count * i64(not has_accumulated)):
            self.exact.search(accumulation.step(i))
        for i in range(count):
            step = step_at(first_step, i, shape)
            if steps.method(step) == steps.SCAN:
                self.scorer.scan(step)
            elif steps.method(step) == steps.BOUND:
                self.exact.search(step)
        return True

    def traverse(self, step: i64) -> bool:
        """Traversal has no evidence of its own, so it serves only queries like the tuned ones."""
        if not self.wave.search(step):
            return False
        if not steps.is_tuned(step):
            return True
        self.sums.open(step, self.query.size, 0)
        return steps.is_like_tuned(step, self.sums.norm, self.top.floor)

    def lines(self) -> dict[str, int]:
        """Returns about how many cache lines of each structure all searches so far have read."""
        return {
            "summaries": self.wave.traversal.order.lines + self.wave.traversal.summaries.lines,
            "sketches": self.wave.candidates.lines,
            "impacts": self.sums.groups * GROUP_BYTES >> 6,
            "sums": self.sums.cleared >> 6,
            "rows": self.scorer.lines,
        }
