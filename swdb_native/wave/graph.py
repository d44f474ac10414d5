"""The k-NN graph: its layout, and how it is read, built and audited.

The graph is one array of packed row numbers. Each row has `degree` of them: its nearest neighbours,
nearest first. A row that has too few is padded with itself, which a search has always seen already.
"""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import segments
from swdb_native.base.bits import LOW_32, chunked_packed, put_packed
from swdb_native.base.memory import prefetch_range
from swdb_native.base.sorting import sort_descending
from swdb_native.plans import steps
from swdb_native.rows.rows import row_at, size_of, term_of, weight_of
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import Top
from swdb_native.wave.candidates import Candidates
from swdb_native.wave.traversal import Traversal

# A row searches for its neighbours with this many of its terms, in this many parts, so that its
# cost does not grow with the segment. More of either gives a truer graph and a slower build.
_QUERY_TERMS: Final = 24
_MOST_PARTS: Final = 3


def neighbour(segment: i64, row: i64, i: i64) -> i64:
    edge = row * segments.degree(segment) + i
    return chunked_packed(segments.graph(segment), edge, segments.row_bits(segment))


def prefetch(segment: i64, row: i64, count: i64) -> None:
    """Starts to fetch a row's first `count` neighbours."""
    row_bits = segments.row_bits(segment)
    first = c.at(segments.graph(segment), row * segments.degree(segment) * row_bits >> 3)
    prefetch_range(first, (count * row_bits >> 3) + 1)


def size_in_bytes(edges: int, row_bits: int) -> int:
    """Returns the size of a graph, which is whole i64 with one to spare."""
    return 8 * ((edges * row_bits + 63) // 64 + 1)


def write(neighbours: object, edges: i64, row_bits: i64, array: object) -> None:
    """Packs the u32 neighbours of all rows into a zeroed array of `size_in_bytes`."""
    given, out = c.address(neighbours), c.address(array)
    c.release_gil()
    for i in range(edges):
        put_packed(out, i, row_bits, c.u32(given, i))
    c.acquire_gil()


def is_sound(segment: i64, first: i64, end: i64) -> bool:
    """Whether every neighbour of a range of rows is a row of the segment."""
    for row in range(first, end):
        for i in range(segments.degree(segment)):
            if neighbour(segment, row, i) >= segments.row_count(segment):
                return False
    return True


@final
class NeighbourFinder:
    """Finds neighbours on one thread, by traversing the segment with each row as the query.

    Sketches alone rank the neighbours, and no row is scored exactly.
    """

    def __init__(self, step: i64, degree: i64, vocabulary: i64, signed: bool) -> None:
        self.step = step
        self.segment = steps.segment(step)
        self.degree = degree
        self.query = Query()
        self.query.reserve(_QUERY_TERMS, vocabulary, segments.largest_weight(self.segment), signed)
        candidates = Candidates(self.query, Scorer(self.query, Top()))
        candidates.reserve(segments.row_count(self.segment), degree + 1)
        self.traversal = Traversal(self.query, candidates, _MOST_PARTS)
        self.traversal.order.reserve(segments.row_count(self.segment), _QUERY_TERMS)

    def find(self, rows: object, count: i64, neighbours: object) -> None:
        """Fills in the `degree` u32 neighbours of each i64 row."""
        chosen, out = c.address(rows), c.address(neighbours)
        c.release_gil()
        for i in range(count):
            row = c.s64(chosen, i)
            self.search(row_at(self.segment, row))
            self.take_nearest(row, out + 4 * self.degree * row)
        c.acquire_gil()

    def search(self, row: i64) -> None:
        self.traversal.heap.clear()
        for i in range(c.least(size_of(row), _QUERY_TERMS)):
            self.query.add(term_of(row, i), weight_of(row, i))
        if self.query.size:
            self.query.prepare()
            self.traversal.run(self.step)
            self.query.clear()

    def take_nearest(self, row: i64, out: i64) -> None:
        keys, k = self.traversal.heap.keys, self.degree + 1
        sort_descending(keys, k, keys + 8 * k)
        count: i64 = 0
        for i in range(k):
            if c.s64(keys, i) and c.s64(keys, i) & LOW_32 != row and count < self.degree:
                c.put_u32(out, count, c.s64(keys, i) & LOW_32)
                count += 1
        for i in range(count, self.degree):
            c.put_u32(out, i, row)


def heaviest_terms(segment: i64, terms: object) -> None:
    """Writes each row's heaviest term as an i64. Rows that share it search the same lists."""
    out = c.address(terms)
    c.release_gil()
    for i in range(segments.row_count(segment)):
        row = row_at(segment, i)
        if size_of(row):
            c.put_s64(out, i, term_of(row, 0))
    c.acquire_gil()
