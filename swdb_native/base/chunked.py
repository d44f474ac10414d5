"""Chunked arrays, and the pieces of variable length that lie in them.

A stored array is cut into chunks that need not be adjacent in memory. Native code knows an array
by the address of its *table*, which `kernels.at` uses to find the address of any byte.

A *piece*, such as a row, never crosses from one chunk to the next. A *span* says where a piece is,
as the i64 `size << 40 | offset`.
"""

from typing import Any, Final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.kernels.offsets import CHUNK_BYTES as CHUNK_BYTES

# This many bytes follow every piece, so that a SIMD load may start at its last byte.
SLACK: Final = 64
_SIZE_SHIFT: Final = 40
_OFFSET_MASK: Final = (1 << _SIZE_SHIFT) - 1


def span_size(span: i64) -> i64:
    return span >> _SIZE_SHIFT


def span_offset(span: i64) -> i64:
    return span & _OFFSET_MASK


def piece_at(table: i64, span: i64) -> i64:
    """Returns the address of the piece that a span describes."""
    return c.at(table, span & _OFFSET_MASK)


def make_spans(sizes: Any, offsets: Any) -> Any:
    """Returns the spans for NumPy arrays of sizes and offsets."""
    return sizes << _SIZE_SHIFT | offsets


def span_sizes(spans: Any) -> Any:
    """Returns the sizes in a NumPy array of spans."""
    return spans >> _SIZE_SHIFT


def element(table: i64, i: i64) -> i64:
    """Returns element i of a chunked array of i64."""
    return c.s64(c.at(table, 8 * i), 0)


def fit(offset: i64, size: i64) -> i64:
    """Returns the first offset from this one at which a piece stays within one chunk."""
    room = CHUNK_BYTES * (c.quotient(offset, CHUNK_BYTES) + 1) - offset
    return offset + room * c.is_less(room, size + SLACK)


def is_inside(offset: i64, size: i64, total: i64) -> bool:
    """Whether a piece lies within an array of `total` bytes, and within one of its chunks."""
    if offset < 0 or size < 0:
        return False
    return offset + size <= total and offset % CHUNK_BYTES + size <= CHUNK_BYTES


def lay_out(sizes: object, count: i64, alignment: i64, spans: object) -> i64:
    """Writes a span for a piece of each i64 size. Returns the size of the whole array."""
    given, out = c.address(sizes), c.address(spans)
    offset: i64 = 0
    for i in range(count):
        size = c.s64(given, i)
        offset = fit((offset + alignment - 1) & -alignment, size)
        c.put_s64(out, i, size << _SIZE_SHIFT | offset)
        offset += size
    return offset + SLACK


def resolve(table: i64, spans: object, count: i64, addresses: object) -> None:
    """Writes the address of the piece that each span describes."""
    given, out = c.address(spans), c.address(addresses)
    for i in range(count):
        c.put_s64(out, i, piece_at(table, c.s64(given, i)))


def gather(addresses: object, spans: object, count: i64, array: object) -> None:
    """Copies the piece at each address to its span of a contiguous array."""
    pieces, places, out = c.address(addresses), c.address(spans), c.address(array)
    c.release_gil()
    for i in range(count):
        span = c.s64(places, i)
        c.copy(out + span_offset(span), c.s64(pieces, i), span_size(span))
    c.acquire_gil()


def read(table: i64, size: i64, array: object) -> None:
    """Copies the start of a chunked array to a contiguous one."""
    out = c.address(array)
    offset: i64 = 0
    while offset < size:
        c.copy(out + offset, c.at(table, offset), c.least(CHUNK_BYTES, size - offset))
        offset += CHUNK_BYTES
