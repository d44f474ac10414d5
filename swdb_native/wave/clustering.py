"""Groups a list's postings into blocks of similar rows, by the paper's shallow k-means."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.bits import LOW_32
from swdb_native.base.memory import Scratch
from swdb_native.base.sorting import sort_descending
from swdb_native.rows.rows import row_at, size_of, weight_of
from swdb_native.wave.entries import code_at, visit
from swdb_native.wave.parts import PART_POSTINGS

# Rows are compared on their heaviest terms, and with the centroids of postings of a similar weight.
# More of either gives slightly tighter blocks, at a cost that grows with their product.
_TERMS: Final = 24
_CENTROIDS: Final = 128


@final
class Clustering:
    """After `run`, block b holds the postings from `starts[b]` to `starts[b + 1]`, as u16."""

    def __init__(self, segment: i64, block_size: i64) -> None:
        self.segment = segment
        self.block_size = block_size
        self.memory = Scratch()
        # This is an inverted index of the centroids: `heads[code]` starts a chain of links.
        self.heads = self.memory.reserve(2 * 65536 + 8 * _CENTROIDS * 32 + 32 * PART_POSTINGS)
        self.links = self.heads + 2 * 65536
        self.scores = self.links + 8 * _CENTROIDS * (_TERMS + 1)
        self.keys = self.scores + 8 * _CENTROIDS
        self.spare = self.keys + 8 * PART_POSTINGS
        self.starts = self.spare + 8 * PART_POSTINGS

    def run(self, postings: i64, count: i64, own_code: i64) -> i64:
        """Reorders the postings so that each block's are adjacent. Returns how many blocks."""
        if self.block_size == 1:
            for i in range(count + 1):
                c.put_u16(self.starts, i, i)
            return count
        first: i64 = 0
        while first < count:
            size = c.least(_CENTROIDS * self.block_size, count - first)
            self.assign(postings, first, size, own_code)
            first += size
        sort_descending(self.keys, count, self.spare)
        c.copy(self.spare, postings, 8 * count)
        blocks: i64 = 0
        for i in range(count):
            key = c.s64(self.keys, i)
            if i == 0 or key >> 32 != c.s64(self.keys, i - 1) >> 32:
                c.put_u16(self.starts, blocks, i)
                blocks += 1
            c.put_s64(postings, i, c.s64(self.spare, key & LOW_32))
        c.put_u16(self.starts, blocks, count)
        return blocks

    def assign(self, postings: i64, first: i64, size: i64, own_code: i64) -> None:
        """Takes every `block_size`-th posting as a centroid, and gives each row to its nearest."""
        centroids = c.quotient(size + self.block_size - 1, self.block_size)
        for centroid in range(centroids):
            self.link(self.row(postings, first + centroid * self.block_size), centroid)
        c.put_u16(self.heads, own_code, 0)
        for i in range(size):
            row = visit(self.segment, postings, first + i, first + size)
            nearest = self.nearest(row, centroids, c.quotient(i, self.block_size))
            c.put_s64(self.keys, first + i, (first + nearest) << 32 | first + i)
        for centroid in range(centroids):
            row = self.row(postings, first + centroid * self.block_size)
            for j in range(c.least(size_of(row), _TERMS)):
                c.put_u16(self.heads, code_at(row, j), 0)

    def row(self, postings: i64, i: i64) -> i64:
        return row_at(self.segment, c.s64(postings, i) & LOW_32)

    def link(self, row: i64, centroid: i64) -> None:
        for j in range(c.least(size_of(row), _TERMS)):
            link, code = centroid * _TERMS + j + 1, code_at(row, j)
            packed = _level(row, j) << 32 | centroid << 16 | c.u16(self.heads, code)
            c.put_s64(self.links, link, packed)
            c.put_u16(self.heads, code, link)

    def nearest(self, row: i64, centroids: i64, default: i64) -> i64:
        scores, links = self.scores, self.links
        c.fill(scores, 0, 8 * centroids)
        for j in range(c.least(size_of(row), _TERMS)):
            link, level = c.u16(self.heads, code_at(row, j)), _level(row, j)
            while link:
                packed = c.s64(links, link)
                centroid = packed >> 16 & 0xFFFF
                c.put_s64(scores, centroid, c.s64(scores, centroid) + level * (packed >> 32))
                link = packed & 0xFFFF
        best = default
        for centroid in range(centroids):
            if c.s64(scores, centroid) > c.s64(scores, best):
                best = centroid
        return best


def _level(row: i64, i: i64) -> i64:
    """Returns the weight of entry i, in 255ths of the row's heaviest."""
    return c.whole(255 * abs(c.ratio(weight_of(row, i), weight_of(row, 0))))
