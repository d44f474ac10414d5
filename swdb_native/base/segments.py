"""Native code's view of a segment: a descriptor that holds its counts and finds its arrays.

An argument named `segment` is the address of a descriptor. The descriptor is never stored.
"""

import struct
from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c

# The descriptor is an array of i64. It starts with the counts and one f64.
_ROW_COUNT: Final = 0
_ROW_BITS: Final = 1
_DEGREE: Final = 2
_LARGEST: Final = 3
# Then, for each array, it has the address of the chunk table, and after that the size in bytes.
_ROW_DATA: Final = 4
_ROW_SPANS: Final = 6
_SERIALS: Final = 8
_KEY_DATA: Final = 10
_KEY_SPANS: Final = 12
_KEY_ROWS: Final = 14
_DIRECTORY: Final = 16
_IMPACTS: Final = 18
_LISTS: Final = 20
_PARTS: Final = 22
_SKETCHES: Final = 24
_GRAPH: Final = 26
_CODES: Final = 28
_CENTRE: Final = 30
_LENGTHS: Final = 32
_ARRAYS: Final = {
    "row_data": _ROW_DATA,
    "row_spans": _ROW_SPANS,
    "serials": _SERIALS,
    "key_data": _KEY_DATA,
    "key_spans": _KEY_SPANS,
    "key_rows": _KEY_ROWS,
    "directory": _DIRECTORY,
    "impacts": _IMPACTS,
    "lists": _LISTS,
    "parts": _PARTS,
    "sketches": _SKETCHES,
    "graph": _GRAPH,
    "codes": _CODES,
    "centre": _CENTRE,
    "lengths": _LENGTHS,
}
_DESCRIPTOR: Final = struct.Struct(f"{_LARGEST}qd{2 * len(_ARRAYS)}q")


def describe(arrays: dict[str, tuple[int, int]], rows: int, neighbours: int, top: float) -> bytes:
    """Returns the descriptor of a segment that has so many neighbours per row.

    `arrays` has each array's table and size by name, and `top` is the largest weight.
    """
    fields: list[object] = [0] * (_DESCRIPTOR.size // 8)
    fields[_ROW_COUNT] = rows
    fields[_ROW_BITS] = max(1, (rows - 1).bit_length())
    fields[_DEGREE] = neighbours
    fields[_LARGEST] = top
    for name, (table, size) in arrays.items():
        fields[_ARRAYS[name]] = table
        fields[_ARRAYS[name] + 1] = size
    return _DESCRIPTOR.pack(*fields)


def row_count(segment: i64) -> i64:
    return c.s64(segment, _ROW_COUNT)


def row_bits(segment: i64) -> i64:
    """Returns the number of bits in a packed row number."""
    return c.s64(segment, _ROW_BITS)


def degree(segment: i64) -> i64:
    """Returns the number of neighbours that each row has in the graph."""
    return c.s64(segment, _DEGREE)


def largest_weight(segment: i64) -> float:
    """Returns the largest magnitude of any weight."""
    return c.f64(segment, _LARGEST)


# Each of these returns the chunk table of one array, or its size. Both are 0 if it is absent.


def row_data(segment: i64) -> i64:
    return c.s64(segment, _ROW_DATA)


def row_data_bytes(segment: i64) -> i64:
    return c.s64(segment, _ROW_DATA + 1)


def row_spans(segment: i64) -> i64:
    return c.s64(segment, _ROW_SPANS)


def serials(segment: i64) -> i64:
    return c.s64(segment, _SERIALS)


def key_data(segment: i64) -> i64:
    return c.s64(segment, _KEY_DATA)


def key_data_bytes(segment: i64) -> i64:
    return c.s64(segment, _KEY_DATA + 1)


def key_spans(segment: i64) -> i64:
    return c.s64(segment, _KEY_SPANS)


def key_rows(segment: i64) -> i64:
    return c.s64(segment, _KEY_ROWS)


def key_rows_bytes(segment: i64) -> i64:
    return c.s64(segment, _KEY_ROWS + 1)


def directory(segment: i64) -> i64:
    return c.s64(segment, _DIRECTORY)


def directory_bytes(segment: i64) -> i64:
    return c.s64(segment, _DIRECTORY + 1)


def impacts(segment: i64) -> i64:
    return c.s64(segment, _IMPACTS)


def impacts_bytes(segment: i64) -> i64:
    return c.s64(segment, _IMPACTS + 1)


def lists(segment: i64) -> i64:
    return c.s64(segment, _LISTS)


def lists_bytes(segment: i64) -> i64:
    return c.s64(segment, _LISTS + 1)


def parts(segment: i64) -> i64:
    return c.s64(segment, _PARTS)


def parts_bytes(segment: i64) -> i64:
    return c.s64(segment, _PARTS + 1)


def sketches(segment: i64) -> i64:
    return c.s64(segment, _SKETCHES)


def graph(segment: i64) -> i64:
    return c.s64(segment, _GRAPH)


def codes(segment: i64) -> i64:
    return c.s64(segment, _CODES)


def centre(segment: i64) -> i64:
    return c.s64(segment, _CENTRE)
