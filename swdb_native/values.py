"""Reads many small stored values without an interpreted loop."""

from collections.abc import Callable

from mypy_extensions import i64

from swdb_native import kernels as c


def join(
    get: Callable[[bytes], object], prefix: bytes, numbers: list[int], start: bytes
) -> bytes | None:
    """What follows `start` in the value of each key, or None if one is missing or starts otherwise.

    A key is the prefix and a number, in 8 big-endian bytes.
    """
    key, pieces = bytearray(prefix + bytes(8)), []
    place, skip = c.address(key) + i64(len(prefix)), i64(len(start))
    for number in numbers:
        for i in range(i64(8)):
            c.put_u8(place, i, i64(number) >> 56 - 8 * i & 255)
        value = get(bytes(key))
        if not isinstance(value, memoryview) or len(value) < len(start):
            return None
        address = c.address(value)
        if c.compare(address, c.address(start), skip):
            return None
        pieces.append(c.read_bytes(address + skip, i64(len(value)) - skip))
    return b"".join(pieces)
