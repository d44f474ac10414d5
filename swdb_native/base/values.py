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


def prefixed(prefix: bytes, texts: list[str]) -> list[bytes]:
    """Returns the prefix followed by each text's UTF-8, in which lone surrogates are allowed."""
    return [prefix + text.encode("utf-8", "surrogatepass") for text in texts]


def is_sound(key: bytes, value: memoryview) -> bool:
    return checksum(key, value[CHECKSUM_BYTES:]) == bytes(value[:CHECKSUM_BYTES])


def body_of(key: bytes, value: object) -> bytes | None:
    """Returns a copy of the body, or None if the value is missing or damaged."""
    return body_at(key, c.address(value), len(value)) if isinstance(value, memoryview) else None


def body_at(key: bytes, address: i64, size: i64) -> bytes | None:
    if size < CHECKSUM_BYTES:
        return None
    body = c.read_bytes(address + CHECKSUM_BYTES, size - CHECKSUM_BYTES)
    return body if checksum(key, body) == c.read_bytes(address, CHECKSUM_BYTES) else None


def numbers(get: Callable[[bytes], object], keys: list[bytes], size: i64) -> list[int]:
    """Returns the big-endian number in the first bytes of each body, `MISSING` or `DAMAGED`."""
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
