"""The stages from which dense, hybrid and grouped searches are put together.

Each takes a searcher that has its sparse query loaded, and returns its hits as bytes, best first.
All the plans for one query must number the rows alike.
"""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.dense import codes
from swdb_native.plans import steps
from swdb_native.plans.plan import Plan, group_of, step_at
from swdb_native.scoring.top import HIT_BYTES, number_of
from swdb_native.search.searcher import Searcher


def sparse(searcher: Searcher, plan: Plan) -> bytes:
    searcher.find(plan)
    return _hits(searcher)


def has_negative_weight(searcher: Searcher) -> bool:
    return True in [c.f64(searcher.weights, i) < 0 for i in range(searcher.size)]


def negate(searcher: Searcher) -> None:
    """Flips the signs of the sparse query, so that a search finds the lowest scores."""
    for i in range(searcher.size):
        c.put_f64(searcher.weights, i, -c.f64(searcher.weights, i))


def scan(
    searcher: Searcher,
    plan: Plan,
    query: tuple[object, int],
    is_cosine: bool,
    longest: float,
    margin: float,
) -> float:
    """Loads a dense query of so many f32, bounds every row's score for it, and returns its length.

    For inner products, `longest` is the length of the longest live vector.
    """
    dense, values = searcher.dense, c.address(query[0])
    dense.mix.load(values, query[1], is_cosine)
    dense.reserve(plan.numbers)
    dense.steps, dense.count = plan.steps, plan.count
    for i in range(plan.count):
        segment = steps.segment(step_at(plan.steps, i, 0))
        if segments.codes(segment):
            longest = max(longest, codes.divisor_of(segment))
    c.release_gil()
    dense.scan(values, longest, margin)
    c.acquire_gil()
    return dense.mix.norm


def mixed(searcher: Searcher, plan: Plan, listed: bytes, cap: float, most: i64) -> bytes | None:
    """Ranks by the searcher's mix, after a `scan`. `listed` are the hits of a sparse search.

    No other row has a sparse score above `cap`. Returns None if more than `most` of them would
    have to be scored.
    """
    dense, hits = searcher.dense, c.address(listed)
    count: i64 = len(listed) // HIT_BYTES
    searcher.reserve(plan, searcher.size)
    c.release_gil()
    _start(searcher, True)
    dense.score_listed(hits, count)
    is_done = dense.mix.dense_share == 0 or dense.score_rest(dense.mix.sparse_part(cap), most)
    _finish(searcher)
    c.acquire_gil()
    return _hits(searcher) if is_done else None


def score(searcher: Searcher, plan: Plan, numbers: object, count: i64, is_mixed: bool) -> bytes:
    """Returns all the hits among the rows that have these i64 numbers."""
    given = c.address(numbers)
    searcher.reserve(plan, searcher.size)
    searcher.top.reserve(c.most(1, count), 0, plan.lowest)
    c.release_gil()
    _start(searcher, is_mixed)
    for i in range(count):
        searcher.scorer.taken.add(c.s64(given, i))
    searcher.scorer.flush()
    _finish(searcher)
    c.acquire_gil()
    return _hits(searcher)


def group_keys(plan: Plan, hits: bytes) -> bytearray:
    """Returns the i64 key of each hit's group."""
    count: i64 = len(hits) // HIT_BYTES
    keys = bytearray(int(8 * count))
    given, out = c.address(hits), c.address(keys)
    for i in range(count):
        c.put_s64(out, i, group_of(plan.groups, number_of(given + HIT_BYTES * i)))
    return keys


def _start(searcher: Searcher, is_mixed: bool) -> None:
    mix = searcher.scorer.mix
    mix.is_used = is_mixed
    if not is_mixed or mix.dense_share < 1:
        searcher.add_terms(searcher.terms, searcher.weights, searcher.size)
    if searcher.query.size:
        searcher.query.prepare()
    searcher.scorer.clear()
    searcher.top.demand_lowest()


def _finish(searcher: Searcher) -> None:
    searcher.top.sort()
    searcher.query.clear()
    searcher.scorer.mix.is_used = False


def _hits(searcher: Searcher) -> bytes:
    return c.read_bytes(searcher.top.hits, HIT_BYTES * searcher.top.size)
