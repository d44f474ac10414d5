"""The k-NN graph: its layout, and how it is read, written and audited.

The graph is one array of packed row numbers. Each row has `degree` of them: its nearest neighbours,
nearest first. A row that has too few is padded with itself, which a search has always seen already.
"""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import pages, segments
from swdb_native.base.bits import chunked_packed, put_packed
from swdb_native.base.memory import prefetch_range


def neighbour(segment: i64, row: i64, i: i64) -> i64:
    edge = row * segments.degree(segment) + i
    return chunked_packed(segments.graph(segment), edge, segments.row_bits(segment))


def prefetch(segment: i64, row: i64, count: i64) -> None:
    """Starts to fetch a row's first `count` neighbours."""
    row_bits = segments.row_bits(segment)
    first = c.at(segments.graph(segment), row * segments.degree(segment) * row_bits >> 3)
    prefetch_range(first, (c.least(count, segments.degree(segment)) * row_bits >> 3) + 1)


def verify(segment: i64, row: i64) -> bool:
    """Whether a row's neighbours are sound."""
    width = segments.degree(segment) * segments.row_bits(segment)
    return pages.verify(segments.graph(segment), row * width >> 3, (width >> 3) + 2)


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
