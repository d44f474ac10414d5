"""Rows: their layout, and how they are read, written and audited.

A row is a record's vectors together with its serial and its id:

    i64      the serial
    u32      the number of entries in the low 24 bits, and the flags above them
    u16      the size of the id
    i16      the scale, by which each weight is to be multiplied
    u16[]    the low 16 bits of each term
    u16[]    the high 16 bits of each term, if the row is wide
    ...      the weights: f16 with the flag `ROW_HALF`, bytes with `ROW_BYTE`, and otherwise f32
    bytes    the id
    u32      the size of the dense vector, if the row has the flag `ROW_DENSE`
    f64      its Euclidean norm, with the same flag
    f32[]    its values, as they were given, with the same flag
    u32      a signature of all the above

The scale of floats is 2 to that power. The scale of bytes is `kernels.fine_scale` of it. A byte is
a level from 1 to 255, except in a row with a negative weight, where the i8 b stands for 2b + 1.

The entries are sorted heaviest first. Most functions here take the address of a row.
"""

import math
from typing import Final

from mypy_extensions import i64
from xxhash import xxh3_64_intdigest

from swdb_native import kernels as c
from swdb_native.base import pages, segments
from swdb_native.base.bits import LOW_32, has
from swdb_native.base.chunked import SLACK, element, is_inside, piece_at, span_offset, span_size
from swdb_native.base.sorting import sort_descending
from swdb_native.kernels.offsets import ROW_BYTE as ROW_BYTE
from swdb_native.kernels.offsets import ROW_HALF as ROW_HALF
from swdb_native.kernels.offsets import (
    ROW_SCALE,
    ROW_SIGNED,
    ROW_SIZE_AND_FLAGS,
    ROW_SIZE_MASK,
    ROW_TERMS,
    ROW_WIDE,
)

# No vector may have more terms than this, so that every row fits one chunk.
MAX_TERMS: Final = 1 << 18

# `encode` takes these flags, and `ROW_HALF` or `ROW_BYTE`, from its caller.
ROW_ROUNDED: Final = 8 << 24  # The weights were given with more precision than a float32 has.
ROW_TEXT_ID: Final = 16 << 24  # The id is UTF-8, not a little-endian signed integer.
ROW_PAYLOAD: Final = 32 << 24  # The record has metadata or text.
# `encode` sets this flag itself.
ROW_DENSE: Final = 128 << 24  # A dense vector follows the id.

DAMAGED: Final = -2

_ID_SIZE: Final = 12  # This is the byte offset of the size of the id.
# These are byte offsets from the end of the id, where the size of a dense vector lies.
_DENSE_NORM: Final = 4
_DENSE_VALUES: Final = 12
_SIGNATURE_BYTES: Final = 4
_FLOAT32_MAX: Final = 3.4028234663852886e38


def row_at(segment: i64, row: i64) -> i64:
    """Returns the address of the row with this number."""
    return piece_at(segments.row_data(segment), element(segments.row_spans(segment), row))


def verified_row(segment: i64, row: i64) -> i64:
    """Like `row_at`, for a segment that may not have been verified. Returns 0 for damage."""
    if not pages.verify(segments.row_spans(segment), 8 * row, 8):
        return 0
    span = element(segments.row_spans(segment), row)
    if not pages.verify(segments.row_data(segment), span_offset(span), span_size(span)):
        return 0
    return piece_at(segments.row_data(segment), span)


def serial_of(row: i64) -> i64:
    return c.s64(row, 0)


def _flags_of(row: i64) -> i64:
    return c.u32(row + ROW_SIZE_AND_FLAGS, 0) & ~ROW_SIZE_MASK


def is_signed(row: i64) -> bool:
    """Whether some weight is negative."""
    return _flags_of(row) & ROW_SIGNED != 0


def has_payload(row: i64) -> bool:
    """Whether the record has metadata or text."""
    return _flags_of(row) & ROW_PAYLOAD != 0


def size_of(row: i64) -> i64:
    """Returns the number of entries."""
    return c.u32(row + ROW_SIZE_AND_FLAGS, 0) & ROW_SIZE_MASK


def term_of(row: i64, i: i64) -> i64:
    term = c.u16(row + ROW_TERMS, i)
    if _flags_of(row) & ROW_WIDE:
        term |= c.u16(row + ROW_TERMS, size_of(row) + i) << 16
    return term


def low_term_of(row: i64, i: i64) -> i64:
    """Returns the low 16 bits of a term, which are quicker to read."""
    return c.u16(row + ROW_TERMS, i)


def weight_of(row: i64, i: i64) -> float:
    if _flags_of(row) & ROW_HALF:
        return c.half(c.u16(_weights_of(row), i)) * c.two_to(c.s16(row + ROW_SCALE, 0))
    if _flags_of(row) & ROW_BYTE:
        level = c.u8(_weights_of(row), i)
        if is_signed(row):
            level = 2 * ((level ^ 128) - 128) + 1
        return c.real(level) * c.fine_scale(c.s16(row + ROW_SCALE, 0))
    return c.f32(_weights_of(row), i)


def _weights_of(row: i64) -> i64:
    return row + ROW_TERMS + (size_of(row) << 1 + c.is_less(0, _flags_of(row) & ROW_WIDE))


def id_address(row: i64) -> i64:
    narrower = c.is_less(0, _flags_of(row) & ROW_HALF) | 2 * c.is_less(0, _flags_of(row) & ROW_BYTE)
    return _weights_of(row) + (size_of(row) << 2 >> narrower)


def end_of_id(row: i64) -> i64:
    """Returns the address after the id. Unlike `end_of`, it reads only the row's first 16 bytes."""
    return id_address(row) + c.u16(row + _ID_SIZE, 0)


def dense_size(row: i64) -> i64:
    """Returns the number of values in the dense vector, or 0 if the row has none."""
    if _flags_of(row) & ROW_DENSE:
        return c.u32(end_of_id(row), 0)
    return 0


def dense_address(row: i64) -> i64:
    """Returns the address of the dense vector's f32 values, which is not aligned, or else 0."""
    if _flags_of(row) & ROW_DENSE:
        return end_of_id(row) + _DENSE_VALUES
    return 0


def dense_norm(row: i64) -> float:
    """Returns the Euclidean norm of the dense vector, or 0 if the row has none."""
    return c.f64(end_of_id(row) + _DENSE_NORM, 0) if _flags_of(row) & ROW_DENSE else 0.0


def dense_bytes(row: i64) -> bytes | None:
    """Returns a copy of the dense vector's values, if the row has them."""
    values = dense_address(row)
    return c.read_bytes(values, 4 * dense_size(row)) if values else None


def _true_norm(row: i64) -> float:
    values, total = dense_address(row), 0.0
    for i in range(dense_size(row)):
        total += c.f32(values, i) * c.f32(values, i)
    return c.root(total)


def end_of(row: i64) -> i64:
    if _flags_of(row) & ROW_DENSE:
        return dense_address(row) + 4 * dense_size(row) + _SIGNATURE_BYTES
    return end_of_id(row) + _SIGNATURE_BYTES


def signature_of(row: i64) -> i64:
    """Returns the signature, by which a repair knows that a row is whole and up to date."""
    return c.u32(end_of(row), -1)


def _true_signature(row: i64) -> i64:
    signed = c.read_bytes(row, end_of(row) - row - _SIGNATURE_BYTES)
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
    """Whether a whole row starts at `row` and ends by `end`. The bytes may be anything."""
    if row + ROW_TERMS > end or serial_of(row) >> 48 or end_of_id(row) + _SIGNATURE_BYTES > end:
        return False
    return end_of(row) <= end and signature_of(row) == _true_signature(row)


def find_whole(start: i64, end: i64) -> list[int]:
    """Returns the addresses of the whole rows that lie anywhere in a range of memory."""
    found: list[int] = []
    while start < end:
        if is_whole(start, end):
            found.append(start)
            start = end_of(start)
        else:
            start += 1
    return found


def id_of(row: i64) -> int | str:
    place, size = id_address(row), c.u16(row + _ID_SIZE, 0)
    if _flags_of(row) & ROW_TEXT_ID:
        return c.read_text(place, size)
    if size == 8:
        return c.s64(place, 0)
    return int.from_bytes(c.read_bytes(place, size), "little", signed=True)


def is_rounded(row: i64) -> bool:
    """Whether the weights are float32 that were given with more precision."""
    return _flags_of(row) & (ROW_ROUNDED | ROW_HALF | ROW_BYTE) == ROW_ROUNDED


def entries_of(row: i64) -> tuple[list[int], list[float]]:
    """Returns a row's terms and weights, heaviest first."""
    as_written = is_rounded(row)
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
    """Returns a decimal of up to 7 digits that rounds to this float32, such as 1.2, if any does."""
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


def most_bytes(rows: int, entries: int, id_bytes: int, dense_values: int) -> int:
    """Returns an upper bound on the size of some rows."""
    dense = dense_values and _DENSE_VALUES * rows + 4 * dense_values
    return (ROW_TERMS + _SIGNATURE_BYTES) * rows + 8 * entries + id_bytes + dense


def encode(
    vectors: tuple[object, object, object],
    ids: tuple[object, object],
    dense: tuple[object, int],
    serials: object,
    flags: object,
    count: i64,
    out: tuple[object, object],
) -> None:
    """Writes rows end to end, with their i64 bounds and room for their signatures.

    `vectors` are i64 starts, i64 terms and f32 weights, and `ids` are i64 starts and bytes.
    `dense` are the i64 address of each row's dense vector or 0, and the size of those vectors. If
    that size is 0, the addresses are not read.
    """
    starts, terms, weights = c.address(vectors[0]), c.address(vectors[1]), c.address(vectors[2])
    id_starts, id_bytes = c.address(ids[0]), c.address(ids[1])
    serial, flag = c.address(serials), c.address(flags)
    bounds, data = c.address(out[0]), c.address(out[1])
    dense_values: i64 = dense[1]
    dense_addresses: i64 = c.address(dense[0]) if dense_values else 0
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
        c.put_u32(row + ROW_SIZE_AND_FLAGS, 0, size | c.s64(flag, i) | found)
        _write_entries(row, keys)
        id_size = c.s64(id_starts, i + 1) - c.s64(id_starts, i)
        c.put_u16(row + _ID_SIZE, 0, id_size)
        c.copy(id_address(row), id_bytes + c.s64(id_starts, i), id_size)
        if dense_addresses and c.s64(dense_addresses, i):
            _write_dense(row, c.s64(dense_addresses, i), dense_values)
        row = end_of(row)
    c.put_s64(bounds, count, row - data)
    c.acquire_gil()
    memory.clear()  # mypyc frees a local after its last use, so this one must come last.


def _write_dense(row: i64, values: i64, size: i64) -> None:
    c.put_u32(row + ROW_SIZE_AND_FLAGS, 0, size_of(row) | _flags_of(row) | ROW_DENSE)
    c.put_u32(end_of_id(row), 0, size)
    c.copy(dense_address(row), values, 4 * size)
    c.put_f64(end_of_id(row) + _DENSE_NORM, 0, _true_norm(row))


def _sort_entries(terms: i64, weights: i64, size: i64, keys: i64) -> i64:
    """Sorts entries as 31 bits of magnitude, 31 of term and a sign. Returns the row's flags."""
    every: i64 = 0
    for i in range(size):
        bits = c.u32(weights, i)
        key = (bits & 0x7FFFFFFF) << 32 | c.s64(terms, i) << 1 | bits >> 31
        c.put_s64(keys, i, key)
        every |= key
    sort_descending(keys, size, keys + 8 * size)
    return c.is_less(0x1FFFF, every & LOW_32) * ROW_WIDE | (every & 1) * ROW_SIGNED


def _write_entries(row: i64, keys: i64) -> None:
    size, flags, weights = size_of(row), _flags_of(row), _weights_of(row)
    scale: i64 = 0
    if size and flags & ROW_HALF:
        # The largest weight goes just under the top of float16's range, whatever its scale.
        # Its exponent is taken after rounding, so that storing a row again changes nothing.
        scale = c.exponent(c.bits_float(c.s64(keys, 0) >> 32) * (1 + 1 / 2048)) - 14
    elif size and flags & ROW_BYTE:
        scale = _byte_scale(c.bits_float(c.s64(keys, 0) >> 32))
    c.put_s16(row + ROW_SCALE, 0, scale)
    for i in range(size):
        key = c.s64(keys, i)
        c.put_u16(row + ROW_TERMS, i, key >> 1 & 0xFFFF)
        if flags & ROW_WIDE:
            c.put_u16(row + ROW_TERMS, size + i, key >> 17 & 0x7FFF)
        if flags & ROW_HALF:
            c.put_u16(weights, i, (key & 1) << 15 | _to_half(c.bits_float(key >> 32), scale))
        elif flags & ROW_BYTE:
            level = c.ratio(c.bits_float(key >> 32), c.fine_scale(scale)) if i else 255.0
            if flags & ROW_SIGNED:
                c.put_u8(weights, i, c.least(127, c.whole(0.5 * level)) ^ -(key & 1))
            else:
                c.put_u8(weights, i, c.most(1, c.least(255, c.whole(level + 0.5))))
        else:
            c.put_u32(weights, i, (key & 1) << 31 | key >> 32)


def _byte_scale(largest: float) -> i64:
    """Returns the scale whose top level is nearest to a weight, without overflowing a float32.

    The largest weight always gets the top level, so that storing a row again changes nothing.
    """
    exponent = c.exponent(c.ratio(largest, 255.0)) - 7
    scale = 128 * exponent - 128 + c.whole(c.ratio(largest, 255.0) * c.two_to(-exponent) + 0.5)
    if 255 * c.fine_scale(scale) > _FLOAT32_MAX:
        return scale - 1
    return scale


def _to_half(magnitude: float, exponent: i64) -> i64:
    """Returns the nearest normal float16, so that no weight becomes zero or overflows a float32."""
    bits = c.most(
        (c.float_bits(magnitude * c.two_to(-exponent)) + 0x1000 >> 13) - (112 << 10), 1024
    )
    if c.half(bits) * c.two_to(exponent) > _FLOAT32_MAX:
        return bits - 1
    return bits


def statistics(data: i64, spans: i64, count: i64) -> tuple[int, float, bool]:
    """Returns the rows' number of entries, their largest magnitude, and whether any is negative."""
    entries: i64 = 0
    flags: i64 = 0
    largest = 0.0
    c.release_gil()
    for i in range(count):
        row = piece_at(data, element(spans, i))
        entries += size_of(row)
        flags |= _flags_of(row)
        if size_of(row) and abs(weight_of(row, 0)) > largest:
            largest = abs(weight_of(row, 0))
    c.acquire_gil()
    return entries, largest, flags & ROW_SIGNED != 0


def are_sound(segment: i64, first: i64, end: i64, vocabulary: i64) -> bool:
    """Whether a range of rows are whole and sorted. No span is followed before it is bounded."""
    for i in range(first, end):
        span = element(segments.row_spans(segment), i)
        size = span_size(span)
        if size < 0 or not is_inside(
            span_offset(span), size + SLACK, segments.row_data_bytes(segment)
        ):
            return False
        row = row_at(segment, i)
        if not is_whole(row, row + size) or end_of(row) != row + size:
            return False
        if serial_of(row) != element(segments.serials(segment), i):
            return False
        last = _FLOAT32_MAX
        for j in range(size_of(row)):
            weight = abs(weight_of(row, j))
            if term_of(row, j) >= vocabulary or not 0 < weight <= last:
                return False
            last = weight
    return True


def are_dense_sound(segment: i64, first: i64, end: i64, size: i64, may_be_zero: bool) -> bool:
    """Whether the dense vectors in a range of sound rows have this size and their true norms."""
    for i in range(first, end):
        row = row_at(segment, i)
        if dense_address(row):
            norm = dense_norm(row)
            if not size or dense_size(row) != size or norm != _true_norm(row):
                return False
            if math.isinf(norm) or not (norm > 0 or may_be_zero):
                return False
    return True


def _find_serial(segment: i64, serial: i64) -> i64:
    """Returns the first row whose serial is at least this one, or `DAMAGED`."""
    serials, high = segments.serials(segment), segments.row_count(segment)
    low: i64 = 0
    while low < high:
        middle = (low + high) >> 1
        if not pages.verify(serials, 8 * middle, 8):
            return DAMAGED
        if element(serials, middle) < serial:
            low = middle + 1
        else:
            high = middle
    return low


def locate(segment: i64, live: i64, serial: i64) -> i64:
    """Returns the row with this serial if it is in the bitmap `live` (0 for all).

    Otherwise it returns -1, or `DAMAGED`.
    """
    row = _find_serial(segment, serial)
    if row == DAMAGED:
        return row
    if row == segments.row_count(segment) or (live and not has(live, row)):
        return -1
    return row if element(segments.serials(segment), row) == serial else -1


def rows_from(segment: i64, allowed: i64, serial: i64, limit: i64) -> list[tuple[int, int]] | None:
    """Returns the serials and addresses of up to `limit` allowed rows, from this serial on.

    It returns None if it meets damage.
    """
    found: list[tuple[int, int]] = []
    first = _find_serial(segment, serial)
    if first == DAMAGED:
        return None
    for row in range(first, segments.row_count(segment)):
        if not allowed or has(allowed, row):
            address = verified_row(segment, row)
            if not address:
                return None
            found.append((serial_of(address), address))
            if len(found) == limit:
                break
    return found
