"""Stored values. Each starts with a checksum of its key and of the rest, which is its body."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Final

from mypy_extensions import i64
from xxhash import xxh3_64_digest, xxh3_64_intdigest

from swdb_native import kernels as c

CHECKSUM_BYTES: Final = 8
MISSING: Final = -1
DAMAGED: Final = -2


def checksum(key: bytes, body: Any) -> bytes:
    digest: bytes = xxh3_64_digest(body, xxh3_64_intdigest(key))
    return digest


def seal(key: bytes, body: bytes) -> bytes:
    return checksum(key, body) + body


def seal_all(items: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    for key, body in items:
        yield key, seal(key, body)


def is_sound(key: bytes, value: memoryview) -> bool:
    return checksum(key, value[CHECKSUM_BYTES:]) == bytes(value[:CHECKSUM_BYTES])


def body_of(key: bytes, value: object) -> bytes | None:
    """A copy of the body, or None if the value is missing or damaged."""
    if not isinstance(value, memoryview) or len(value) < CHECKSUM_BYTES:
        return None
    address = c.address(value)
    body = c.read_bytes(address + CHECKSUM_BYTES, i64(len(value)) - CHECKSUM_BYTES)
    return body if checksum(key, body) == c.read_bytes(address, CHECKSUM_BYTES) else None


def numbers(get: Callable[[bytes], object], keys: list[bytes], size: i64) -> list[int]:
    """The big-endian number in the first bytes of each body, or `MISSING`, or `DAMAGED`."""
    found: list[int] = []
    for key in keys:
        value = get(key)
        body = None if value is None else body_of(key, value)
        if body is None or len(body) < size:
            found.append(MISSING if value is None else DAMAGED)
            continue
        number: i64 = 0
        for i in range(size):
            number = number << 8 | body[i]
        found.append(number)
    return found


def join(
    get: Callable[[bytes], object], prefix: bytes, serials: list[int], start: bytes
) -> bytes | None:
    """What follows `start` in the body of each key, or None unless all are sound and start so.

    A key is the prefix and a number, in 8 big-endian bytes.
    """
    template, found = bytearray(prefix + bytes(8)), []
    place = c.address(template) + i64(len(prefix))
    for number in serials:
        for i in range(i64(8)):
            c.put_u8(place, i, i64(number) >> 56 - 8 * i & 255)
        key = bytes(template)
        value = get(key)
        if not isinstance(value, memoryview):
            return None
        # The value arrives while the next one is looked up.
        for line in range(c.least(i64(len(value)) + 127 >> 6, 16)):
            c.prefetch(c.address(value) + 64 * line)
        found.append((key, value))
    pieces = []
    for key, stored in found:
        body = body_of(key, stored)
        if body is None or not body.startswith(start):
            return None
        pieces.append(body[len(start) :])
    return b"".join(pieces)
