"""Rows: the forward vectors, each with its record's serial and id. `layout` has the bytes."""

import math
from typing import Final

from mypy_extensions import i64
from xxhash import xxh3_64_intdigest

from swdb_native import kernels as c
from swdb_native.base import layout
from swdb_native.base.bits import has
from swdb_native.base.layout import (
    LOW_32,
    ROW_HALF,
    ROW_HEADER,
    ROW_SIZE_MASK,
    ROW_WIDE,
    SPAN_OFFSET,
)
from swdb_native.base.memory import element
from swdb_native.base.sorting import sort_descending

_FLOAT32_MAX: Final = 3.4028234663852886e38


def row_at(segment: i64, row: i64) -> i64:
    span = element(c.s64(segment, layout.SEGMENT_ROW_SPANS), row)
    return c.at(c.s64(segment, layout.SEGMENT_ROW_DATA), span & SPAN_OFFSET)


def serial_of(row: i64) -> i64:
    return c.s64(row, 0)


def flags_of(row: i64) -> i64:
    return c.u32(row, 2) & ~ROW_SIZE_MASK


def size_of(row: i64) -> i64:
    return c.u32(row, 2) & ROW_SIZE_MASK


def term_of(row: i64, i: i64) -> i64:
    term = c.u16(row + ROW_HEADER, i)
    if flags_of(row) & ROW_WIDE:
        term |= c.u16(row + ROW_HEADER, size_of(row) + i) << 16
    return term


def weight_of(row: i64, i: i64) -> float:
    if flags_of(row) & ROW_HALF:
        return c.half(c.u16(_weights_of(row), i)) * c.two_to(c.s16(row, 7))
    return c.f32(_weights_of(row), i)


def _weights_of(row: i64) -> i64:
    return row + ROW_HEADER + (size_of(row) << 1 + c.is_less(0, flags_of(row) & ROW_WIDE))


def id_place(row: i64) -> i64:
    return _weights_of(row) + (size_of(row) << 2 - c.is_less(0, flags_of(row) & ROW_HALF))


def end_of(row: i64) -> i64:
    return id_place(row) + c.u16(row, 6) + layout.ROW_SIGNATURE


def signature_of(row: i64) -> i64:
    """A repair tells by this whether a row is whole, and whether it is its record's latest."""
    return c.u32(end_of(row), -1)


def _true_signature(row: i64) -> i64:
    signed = c.read_bytes(row, end_of(row) - row - layout.ROW_SIGNATURE)
    digest: int = xxh3_64_intdigest(signed)
    return digest & LOW_32


def sign(addresses: object, count: i64, signatures: object) -> None:
    """Signs the rows at these i64 addresses, and lists their u32 signatures."""
    given, out = c.address(addresses), c.address(signatures)
    for i in range(count):
        row = c.s64(given, i)
        c.put_u32(out, i, _true_signature(row))
        c.put_u32(end_of(row), -1, c.u32(out, i))


def is_whole(row: i64, end: i64) -> bool:
    """Whether a row starts at this address and ends by that one. Any bytes may lie between."""
    if row + ROW_HEADER > end or serial_of(row) >> 48 or flags_of(row) >> 30 or end_of(row) > end:
        return False
    return signature_of(row) == _true_signature(row)


def find_whole(start: i64, end: i64) -> list[int]:
    """The addresses of the whole rows that lie anywhere in some bytes."""
    found: list[int] = []
    while start < end:
        if is_whole(start, end):
            found.append(start)
            start = end_of(start)
        else:
            start += 1
    return found


def id_of(row: i64) -> int | str:
    place, size = id_place(row), c.u16(row, 6)
    if flags_of(row) & layout.ROW_TEXT_ID:
        return c.read_text(place, size)
    if size == 8:
        return c.s64(place, 0)
    return int.from_bytes(c.read_bytes(place, size), "little", signed=True)


def entries_of(row: i64) -> tuple[list[int], list[float]]:
    """A row's terms and weights, heaviest first."""
    as_written = flags_of(row) & (layout.ROW_ROUNDED | ROW_HALF) == layout.ROW_ROUNDED
    terms: list[int] = []
    weights: list[float] = []
    for i in range(size_of(row)):
        terms.append(term_of(row, i))
        weights.append(_as_written(weight_of(row, i)) if as_written else weight_of(row, i))
    return terms, weights


def heaviest_entries(row: i64, most: i64) -> tuple[list[int], list[float]]:
    size = c.least(size_of(row), most)
    return [term_of(row, i) for i in range(size)], [weight_of(row, i) for i in range(size)]


def _as_written(weight: float) -> float:
    """A decimal of 6 or 7 digits that rounds to this float32, if there is one: 1.2, as typed."""
    magnitude = math.floor(math.log10(abs(weight)))
    for digits in (6, 7):
        shift = digits - 1 - magnitude
        # Up to 10**22, a power of ten is exact, and so the quotient is correctly rounded.
        if 0 <= shift <= 22:
            scale = c.power(10.0, float(shift))
            short = float(math.floor(weight * scale + 0.5)) / scale
        else:
            short = float(format(weight, f".{digits}g"))
        if c.float_bits(short) == c.float_bits(weight):
            return short
    return weight


def encode(
    vectors: tuple[object, object, object],
    ids: tuple[object, object],
    serials: object,
    flags: object,
    count: i64,
    out: tuple[object, object],
) -> None:
    """Writes rows end to end, with their i64 bounds and room for their signatures.

    `vectors` are i64 starts, i64 terms and f32 weights, and `ids` are i64 starts and bytes.
    """
    starts, terms, weights = c.address(vectors[0]), c.address(vectors[1]), c.address(vectors[2])
    id_starts, id_bytes = c.address(ids[0]), c.address(ids[1])
    serial, flag = c.address(serials), c.address(flags)
    bounds, data = c.address(out[0]), c.address(out[1])
    longest: i64 = 0
    for i in range(count):
        longest = c.most(longest, c.s64(starts, i + 1) - c.s64(starts, i))
    memory = bytearray(int(16 * longest + 8))
    keys = c.address(memory)
    c.release_gil()
    row = data
    for i in range(count):
        first = c.s64(starts, i)
        size = c.s64(starts, i + 1) - first
        c.put_s64(bounds, i, row - data)
        c.put_s64(row, 0, c.s64(serial, i))
        found = _sort_entries(terms + 8 * first, weights + 4 * first, size, keys)
        c.put_u32(row, 2, size | c.s64(flag, i) | found)
        _write_entries(row, keys)
        id_size = c.s64(id_starts, i + 1) - c.s64(id_starts, i)
        c.put_u16(row, 6, id_size)
        c.copy(id_place(row), id_bytes + c.s64(id_starts, i), id_size)
        row = end_of(row)
    c.put_s64(bounds, count, row - data)
    c.acquire_gil()
    memory.clear()  # mypyc frees a local after its last use, so this one must come last.


def _sort_entries(terms: i64, weights: i64, size: i64, keys: i64) -> i64:
    """Packs each entry as 31 bits of magnitude, 31 of term and the sign. Returns their flags."""
    every: i64 = 0
    for i in range(size):
        bits = c.u32(weights, i)
        key = (bits & 0x7FFFFFFF) << 32 | c.s64(terms, i) << 1 | bits >> 31
        c.put_s64(keys, i, key)
        every |= key
    sort_descending(keys, size, keys + 8 * size)
    return c.is_less(0x1FFFF, every & LOW_32) * ROW_WIDE | (every & 1) * layout.ROW_SIGNED


def _write_entries(row: i64, keys: i64) -> None:
    size, flags, weights = size_of(row), flags_of(row), _weights_of(row)
    exponent: i64 = 0
    if size and flags & ROW_HALF:
        # The largest weight goes just under the top of float16's range, whatever its scale.
        # Its exponent is taken after rounding, so that storing a row again changes nothing.
        exponent = c.exponent(c.bits_float(c.s64(keys, 0) >> 32) * (1 + 1 / 2048)) - 14
    c.put_s16(row, 7, exponent)
    for i in range(size):
        key = c.s64(keys, i)
        c.put_u16(row + ROW_HEADER, i, key >> 1 & 0xFFFF)
        if flags & ROW_WIDE:
            c.put_u16(row + ROW_HEADER, size + i, key >> 17 & 0x7FFF)
        if flags & ROW_HALF:
            c.put_u16(weights, i, (key & 1) << 15 | _to_half(c.bits_float(key >> 32), exponent))
        else:
            c.put_u32(weights, i, (key & 1) << 31 | key >> 32)


def _to_half(magnitude: float, exponent: i64) -> i64:
    """The nearest normal float16, so that no weight becomes zero, or too large for a float32."""
    bits = c.most(
        (c.float_bits(magnitude * c.two_to(-exponent)) + 0x1000 >> 13) - (112 << 10), 1024
    )
    if c.half(bits) * c.two_to(exponent) > _FLOAT32_MAX:
        return bits - 1
    return bits


def survey(data: i64, spans: i64, count: i64) -> tuple[int, float, bool]:
    """From the tables of rows and spans: the entries, the largest magnitude, and if any is < 0."""
    entries: i64 = 0
    flags: i64 = 0
    largest = 0.0
    c.release_gil()
    for i in range(count):
        row = c.at(data, element(spans, i) & SPAN_OFFSET)
        entries += size_of(row)
        flags |= flags_of(row)
        if size_of(row) and abs(weight_of(row, 0)) > largest:
            largest = abs(weight_of(row, 0))
    c.acquire_gil()
    return entries, largest, flags & layout.ROW_SIGNED != 0


def find_serial(segment: i64, serial: i64) -> i64:
    """The first row whose serial is at least this one. A segment's rows are in serial order."""
    serials, high = c.s64(segment, layout.SEGMENT_SERIALS), c.s64(segment, layout.SEGMENT_ROWS)
    low: i64 = 0
    while low < high:
        middle = (low + high) >> 1
        if element(serials, middle) < serial:
            low = middle + 1
        else:
            high = middle
    return low


def locate(segment: i64, live: i64, serial: i64) -> i64:
    """The row that has this serial and is in the bitmap `live` (0 for all), or -1."""
    row = find_serial(segment, serial)
    if row == c.s64(segment, layout.SEGMENT_ROWS) or (live and not has(live, row)):
        return -1
    return row if element(c.s64(segment, layout.SEGMENT_SERIALS), row) == serial else -1


def rows_from(segment: i64, allowed: i64, serial: i64, limit: i64) -> list[tuple[int, int]]:
    """The serials and addresses of up to `limit` allowed rows, from this serial on."""
    found: list[tuple[int, int]] = []
    serials = c.s64(segment, layout.SEGMENT_SERIALS)
    for row in range(find_serial(segment, serial), c.s64(segment, layout.SEGMENT_ROWS)):
        if not allowed or has(allowed, row):
            found.append((element(serials, row), row_at(segment, row)))
            if len(found) == limit:
                break
    return found


def tally(segment: i64, rows: object, count: i64, change: i64, frequencies: object) -> None:
    """Adds `change` to the i64 frequency of every term of these i64 rows."""
    chosen, out = c.address(rows), c.address(frequencies)
    c.release_gil()
    for i in range(count):
        row = row_at(segment, c.s64(chosen, i))
        for j in range(size_of(row)):
            c.put_s64(out, term_of(row, j), c.s64(out, term_of(row, j)) + change)
    c.acquire_gil()
