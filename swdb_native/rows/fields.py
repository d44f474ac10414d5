"""A segment's field index: how it is sorted, searched and audited.

The index is a sorted list of byte keys, each with a row. A *place* is a position in that list.
`key_spans` has the span of each place's key in `key_data`, where equal keys share their bytes, and
`key_rows` has each place's u32 row.
"""

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base import bits, segments
from swdb_native.base.chunked import (
    CHUNK_BYTES,
    element,
    is_inside,
    piece_at,
    span_offset,
    span_size,
)


def sort_keys(addresses: object, sizes: object, count: i64, order: object, is_new: object) -> None:
    """Finds the keys' order, and marks each place in it whose key differs from the one before.

    `order` has room for twice `count` i64, and starts with the numbers up to `count`.
    """
    keys, lengths = c.address(addresses), c.address(sizes)
    places, marks = c.address(order), c.address(is_new)
    c.release_gil()
    _sort(keys, lengths, places, count, places + 8 * count)
    for i in range(count):
        same = i > 0 and _compare_places(keys, lengths, c.s64(places, i - 1), c.s64(places, i)) == 0
        c.put_u8(marks, i, 1)
        if same:
            c.put_u8(marks, i, 0)
    c.acquire_gil()


def _sort(keys: i64, sizes: i64, order: i64, count: i64, spare: i64) -> None:
    if count < 2:
        return
    middle = count >> 1
    _sort(keys, sizes, order, middle, spare)
    _sort(keys, sizes, order + 8 * middle, count - middle, spare)
    # A merge's keys arrive as a few sorted runs, so most halves are in order already.
    if _compare_places(keys, sizes, c.s64(order, middle - 1), c.s64(order, middle)) <= 0:
        return
    c.copy(spare, order, 8 * middle)
    left: i64 = 0
    right = middle
    while left < middle:
        place = c.s64(spare, left)
        if right < count and _compare_places(keys, sizes, place, c.s64(order, right)) > 0:
            c.put_s64(order, left + right - middle, c.s64(order, right))
            right += 1
        else:
            c.put_s64(order, left + right - middle, place)
            left += 1


def _compare_places(keys: i64, sizes: i64, a: i64, b: i64) -> i64:
    return _compare(c.s64(keys, a), c.s64(sizes, a), c.s64(keys, b), c.s64(sizes, b))


def _compare(a: i64, a_size: i64, b: i64, b_size: i64) -> i64:
    if a != b:
        order = c.compare(a, b, c.least(a_size, b_size))
        if order:
            return order
    return a_size - b_size


def _first_from(segment: i64, key: bytes) -> i64:
    """Returns the first place whose key is not less than this one."""
    data, spans = segments.key_data(segment), segments.key_spans(segment)
    address, high = c.address(key), _key_count(segment)
    low: i64 = 0
    while low < high:
        middle = (low + high) >> 1
        span = element(spans, middle)
        if _compare(piece_at(data, span), span_size(span), address, len(key)) < 0:
            low = middle + 1
        else:
            high = middle
    return low


def _key_count(segment: i64) -> i64:
    return segments.key_rows_bytes(segment) >> 2


def _row(segment: i64, place: i64) -> i64:
    return c.u32(c.at(segments.key_rows(segment), 4 * place), 0)


def all_keys(segment: i64) -> list[bytes]:
    data, spans = segments.key_data(segment), segments.key_spans(segment)
    found: list[bytes] = []
    for place in range(_key_count(segment)):
        span = element(spans, place)
        found.append(c.read_bytes(piece_at(data, span), span_size(span)))
    return found


def is_sound(segment: i64) -> bool:
    """Whether the keys lie within their array and in order, and their rows exist."""
    data, spans = segments.key_data(segment), segments.key_spans(segment)
    for place in range(_key_count(segment)):
        span = element(spans, place)
        if not is_inside(span_offset(span), span_size(span), segments.key_data_bytes(segment)):
            return False
        if _row(segment, place) >= segments.row_count(segment):
            return False
        last = element(spans, c.most(0, place - 1))
        if (
            _compare(piece_at(data, last), span_size(last), piece_at(data, span), span_size(span))
            > 0
        ):
            return False
    return True


def find_spans(segment: i64, spans: tuple[tuple[bytes, bytes], ...], places: object) -> None:
    """For each range of keys `[low, high)`, writes its first place and its end as i64."""
    out = c.address(places)
    for low, high in spans:
        c.put_s64(out, 0, _first_from(segment, low))
        c.put_s64(out, 1, _first_from(segment, high))
        out += 16


def mark_places(segment: i64, places: object, count: i64, bitmap: object) -> None:
    """Adds to the bitmap the rows of each range of places that `find_spans` wrote."""
    given, out, rows = c.address(places), c.address(bitmap), segments.key_rows(segment)
    for i in range(count):
        offset, end = 4 * c.s64(given, 2 * i), 4 * c.s64(given, 2 * i + 1)
        while offset < end:
            size = c.least(end - offset, CHUNK_BYTES - offset % CHUNK_BYTES)
            stretch = c.at(rows, offset)
            for j in range(size >> 2):
                bits.add(out, c.u32(stretch, j))
            offset += size


def mark_containing(segment: i64, low: bytes, high: bytes, needle: bytes, bitmap: object) -> None:
    """Adds the rows with a key in `[low, high)` that has `needle` after `len(low)` bytes."""
    data, spans = segments.key_data(segment), segments.key_spans(segment)
    out, sought = c.address(bitmap), c.address(needle)
    first, end = _first_from(segment, low), _first_from(segment, high)
    skip: i64 = len(low)
    sought_size: i64 = len(needle)
    last: i64 = -1
    found = False
    c.release_gil()
    for place in range(first, end):
        span = element(spans, place)
        if span != last:
            last = span
            key = piece_at(data, span)
            found = c.contains(key + skip, span_size(span) - skip, sought, sought_size)
        if found:
            bits.add(out, _row(segment, place))
    c.acquire_gil()


def mark_long(segment: i64, low: bytes, high: bytes, size: i64, bitmap: object) -> None:
    """Adds the rows that have a key in `[low, high)` of at least `size` bytes."""
    spans, out = segments.key_spans(segment), c.address(bitmap)
    first, end = _first_from(segment, low), _first_from(segment, high)
    c.release_gil()
    for place in range(first, end):
        if span_size(element(spans, place)) >= size:
            bits.add(out, _row(segment, place))
    c.acquire_gil()


def count_keys(segment: i64, low: bytes, high: bytes, allowed: i64) -> list[tuple[bytes, int, int]]:
    """Returns each key in `[low, high)`, its number of rows, and the first of those rows.

    Only the rows in the bitmap `allowed` count, or all rows if that is 0.
    """
    data, spans = segments.key_data(segment), segments.key_spans(segment)
    place, end = _first_from(segment, low), _first_from(segment, high)
    found: list[tuple[bytes, int, int]] = []
    while place < end:
        span, first = element(spans, place), segments.row_count(segment)
        count: i64 = 0
        while place < end and element(spans, place) == span:
            row = _row(segment, place)
            if not allowed or bits.has(allowed, row):
                count += 1
                first = c.least(first, row)
            place += 1
        if count:
            found.append((c.read_bytes(piece_at(data, span), span_size(span)), count, first))
    return found
