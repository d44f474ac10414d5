"""The parts of a query's lists, in the order in which traversal visits them."""

from typing import final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.postings import directory
from swdb_native.scoring.query import Query
from swdb_native.wave import parts


@final
class PartOrder:
    """Parts are ordered by their *contribution*: what their mean posting adds to a score."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.memory = Scratch()
        # Each part is the i64 `float32 bits of its contribution << 32 | its number`.
        self.keys: i64 = 0
        self.size: i64 = 0
        self.segment: i64 = 0
        self.lines: i64 = 0  # This counts the cache lines that all searches have read here.

    def reserve(self, rows: i64, terms: i64) -> None:
        self.keys = self.memory.reserve(16 * terms * (rows // parts.PART_POSTINGS + 1))

    def choose(self, segment: i64, query_cut: i64, lightest: float) -> None:
        """Orders the parts of the lists of the `query_cut` heaviest terms.

        Terms that weigh less than the share `lightest` of the heaviest are left out.
        """
        query, self.segment = self.query, segment
        cut = c.least(query_cut, query.size)
        while cut > 1 and query.share(cut - 1) < lightest:
            cut -= 1
        self.prefetch(cut)
        size: i64 = 0
        for i in range(cut):
            number = directory.first_part(segment, query.key(i))
            weight = c.ratio(query.share(i), query.largest)
            while number >= 0:
                part = parts.part_at(segment, number)
                contribution = weight * parts.mean_weight(part)
                c.put_s64(self.keys, size, c.float_bits(contribution) << 32 | number)
                size += 1
                number += 1
                if parts.is_last(part):
                    break
        sort_descending(self.keys, size, self.keys + 8 * size)
        self.size = size

    def prefetch(self, terms: i64) -> None:
        """Fetches the terms' slots in the directory, and then their first descriptors."""
        query, segment = self.query, self.segment
        for i in range(terms):
            directory.prefetch(segment, query.key(i))
        for i in range(terms):
            number = c.most(0, directory.first_part(segment, query.key(i)))
            c.prefetch(parts.part_at(segment, number))
        self.lines += 2 * terms

    def contribution(self, i: i64) -> float:
        return c.bits_float(c.s64(self.keys, i) >> 32)

    def part(self, i: i64) -> i64:
        return parts.part_at(self.segment, c.s64(self.keys, i) & LOW_32)
