"""Sorting of i64 keys, into which callers pack a weight and whatever it belongs to."""

from mypy_extensions import i64

from swdb_native import kernels as c


def sort_descending(keys: i64, count: i64, spare: i64) -> None:
    """Merge-sorts without branching on the keys. `spare` must have room for `count` of them."""
    source, target = keys, spare
    for i in range(count >> 1):
        a, b = c.s64(keys, 2 * i), c.s64(keys, 2 * i + 1)
        c.put_s64(keys, 2 * i, c.most(a, b))
        c.put_s64(keys, 2 * i + 1, c.least(a, b))
    width: i64 = 2
    while width < count:
        first: i64 = 0
        while first < count:
            size = c.least(2 * width, count - first)
            if size == 2 * width:
                _merge_halves(source + 8 * first, width, target + 8 * first)
            else:
                _merge(source + 8 * first, c.least(width, size), size, target + 8 * first)
            first += size
        source, target = target, source
        width *= 2
    if source != keys:
        c.copy(keys, source, 8 * count)


def _merge_halves(source: i64, width: i64, target: i64) -> None:
    """Works from both ends at once, which overlaps two chains of loads and needs no bounds."""
    left: i64 = 0
    right, left_end, right_end = width, width - 1, 2 * width - 1
    for i in range(width):
        a, b = c.s64(source, left), c.s64(source, right)
        c.put_s64(target, i, c.most(a, b))
        step = c.is_less(a, b)
        left += 1 - step
        right += step
        a, b = c.s64(source, left_end), c.s64(source, right_end)
        c.put_s64(target, 2 * width - 1 - i, c.least(a, b))
        step = c.is_less(a, b)
        left_end -= step
        right_end -= 1 - step


def _merge(source: i64, middle: i64, end: i64, target: i64) -> None:
    left: i64 = 0
    right = middle
    while left < middle and right < end:
        a, b = c.s64(source, left), c.s64(source, right)
        c.put_s64(target, left + right - middle, c.most(a, b))
        step = c.is_less(a, b)
        left += 1 - step
        right += step
    c.copy(target + 8 * (left + right - middle), source + 8 * left, 8 * (middle - left))
    c.copy(target + 8 * right, source + 8 * right, 8 * (end - right))
