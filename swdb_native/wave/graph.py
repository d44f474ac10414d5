"""Builds a wave segment's graph by searching the segment with each of its own rows."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.bits import put_packed
from swdb_native.base.layout import LOW_32
from swdb_native.base.sorting import sort_descending
from swdb_native.rows.rows import row_at, size_of, term_of, weight_of
from swdb_native.scoring.query import Query
from swdb_native.scoring.scorer import Scorer
from swdb_native.scoring.top import Top
from swdb_native.wave.traversal import WaveSearch

# A row searches with its heaviest terms, and sketches alone rank its neighbours.
_QUERY_TERMS: Final = 24
# It visits only the best parts, so that its cost does not grow with the segment.
_STOPS: Final = 3


@final
class GraphWriter:
    """One thread's share of the work."""

    def __init__(self, step: i64, degree: i64, vocabulary: i64, signed: bool) -> None:
        self.step = step
        self.segment = c.s64(step, layout.STEP_SEGMENT)
        self.degree = degree
        self.query = Query()
        self.query.reserve(
            _QUERY_TERMS, vocabulary, c.f64(self.segment, layout.SEGMENT_LARGEST), signed
        )
        self.wave = WaveSearch(self.query, Scorer(self.query, Top()))
        self.wave.most_stops = _STOPS
        self.wave.reserve(c.s64(self.segment, layout.SEGMENT_ROWS), degree + 1, _QUERY_TERMS)

    def find(self, rows: object, count: i64, neighbours: object) -> None:
        """For each i64 row, fills its `degree` u32 neighbours, nearest first."""
        chosen, out = c.address(rows), c.address(neighbours)
        c.release_gil()
        for i in range(count):
            row = c.s64(chosen, i)
            self.search(row_at(self.segment, row))
            self.take(row, out + 4 * self.degree * row)
        c.acquire_gil()

    def search(self, row: i64) -> None:
        self.wave.candidates.rough.clear()
        for i in range(c.least(size_of(row), _QUERY_TERMS)):
            self.query.add(term_of(row, i), weight_of(row, i))
        if self.query.size:
            self.query.prepare()
            self.wave.start(self.step)
            self.wave.traverse(self.step)
            self.query.clear()

    def take(self, row: i64, out: i64) -> None:
        """A row with too few neighbours fills up with itself, which a search has always seen."""
        keys, k = self.wave.candidates.rough.keys, self.degree + 1
        sort_descending(keys, k, keys + 8 * k)
        count: i64 = 0
        for i in range(k):
            if c.s64(keys, i) and c.s64(keys, i) & LOW_32 != row and count < self.degree:
                c.put_u32(out, count, c.s64(keys, i) & LOW_32)
                count += 1
        for i in range(count, self.degree):
            c.put_u32(out, i, row)


def pack(numbers: object, count: i64, width: i64, packed: object) -> None:
    """Packs u32 numbers into a zeroed array that has 8 bytes to spare."""
    given, out = c.address(numbers), c.address(packed)
    c.release_gil()
    for i in range(count):
        put_packed(out, i, width, c.u32(given, i))
    c.acquire_gil()


def heaviest_terms(segment: i64, terms: object) -> None:
    """Each row's heaviest term, as i64. Rows that share it search the same lists."""
    out = c.address(terms)
    c.release_gil()
    for i in range(c.s64(segment, layout.SEGMENT_ROWS)):
        row = row_at(segment, i)
        if size_of(row):
            c.put_s64(out, i, term_of(row, 0))
    c.acquire_gil()
