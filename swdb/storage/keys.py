"""The keys of the one LMDB table, which `docs/format.md` lists. Their numbers are big-endian."""

import secrets
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, Final

import numpy as np

from swdb_native.base import values

# The format is stored twice, so that a database with one damaged can still be opened and repaired.
FORMATS: Final = (b"F0", b"F1")
MANIFESTS: Final = b"M"
COLLECTIONS: Final = b"C"
PENDING: Final = b"W"
# Pages of a damaged file, in which a repair looks for rows before it deletes them.
REMAINS: Final = b"R"

# These bytes follow a collection's prefix.
NAME: Final = b"c"
SETTINGS: Final = b"d"
ENCODER: Final = b"e"
DENSE_MODEL: Final = b"f"
IDS: Final = b"i"
NUMBERS: Final = b"n"
PAYLOADS: Final = b"p"
QUERIES: Final = b"q"
SEGMENTS: Final = b"s"
TERMS: Final = b"t"
LOST: Final = b"x"
UNNAMED: Final = b"z"  # This sorts last, so it is also deleted last.

# These bytes follow a segment's prefix.
CHUNKS: Final = b"a"
HEAD: Final = b"h"
LIVE: Final = b"l"

# The lengths of those two prefixes.
COLLECTION_BYTES: Final = 9
SEGMENT_BYTES: Final = 18

# LMDB's keys have at most 511 bytes, and shorter ones keep its tree shallow.
LONGEST_NAME: Final = 200
HASHED_BYTES: Final = 33
_INT: Final = ord("i") << 64
# From this many keys, it pays to make them all at once.
_MANY: Final = 64


def random_number() -> int:
    """Returns a random number, so that not even a rolled-back transaction has used it before."""
    return secrets.randbits(63) | 1


def to_bytes(name: int | str) -> bytes:
    """Encodes an id, a term or a collection's name. The first byte says which type it has."""
    if isinstance(name, str):
        return b"s" + name.encode("utf-8", "surrogatepass")
    return b"i" + name.to_bytes(max(8, name.bit_length() // 8 + 1), "big", signed=True)


def all_to_bytes(names: Sequence[Any]) -> list[bytes]:
    if set(map(type, names)) == {str}:
        return values.prefixed(b"s", list(names))
    return list(map(to_bytes, names))


def from_bytes(data: bytes) -> int | str:
    if data[:1] == b"s":
        return data[1:].decode("utf-8", "surrogatepass")
    return int.from_bytes(data[1:], "big", signed=True)


def named(prefix: bytes, name: int | str) -> bytes:
    if type(name) is int and 0 <= name < 1 << 63:
        return prefix + (_INT | name).to_bytes(9, "big")
    data = to_bytes(name)
    if len(data) > LONGEST_NAME:
        data = b"#" + blake2b(data, digest_size=HASHED_BYTES - 1).digest()
    return prefix + data


def left_out(name: int | str) -> bytes:
    """Returns the bytes of a name that is too long for a key and so goes in the value, or b""."""
    data = to_bytes(name)
    return data if len(data) > LONGEST_NAME else b""


def name_in(tail: bytes) -> int | str | None:
    """Reads back the name that `named` put after a prefix, or None if it is hashed or damaged."""
    try:
        return from_bytes(tail) if tail[:1] in (b"s", b"i") else None
    except ValueError:
        return None


def all_named(prefix: bytes, names: Sequence[Any]) -> list[bytes]:
    """Returns the key of each name, as `named` does, and is faster if there are many."""
    kinds = set(map(type, names)) if len(names) >= _MANY else set()
    if kinds == {int} and min(names) >= 0 and not max(names) >> 63:
        return all_numbered(prefix + b"i", names, 8)
    if kinds == {str}:
        made = values.prefixed(prefix + b"s", list(names))
        if max(map(len, made)) <= len(prefix) + LONGEST_NAME:
            return made
        most = len(prefix) + LONGEST_NAME
        return [x if len(x) <= most else named(prefix, y) for x, y in zip(made, names, strict=True)]
    return [named(prefix, name) for name in names]


def all_numbered(prefix: bytes, numbers: Sequence[int], size: int) -> list[bytes]:
    """Puts the prefix before each number, which takes `size` bytes and may not be negative."""
    if len(numbers) < _MANY:
        return [prefix + number.to_bytes(size, "big") for number in numbers]
    table = np.empty(len(numbers), [("prefix", f"V{len(prefix)}"), ("number", f">u{size}")])
    table["prefix"], table["number"] = prefix, numbers
    made: list[bytes] = table.view(f"V{table.itemsize}").tolist()
    return made


def collection(number: int) -> bytes:
    return COLLECTIONS + number.to_bytes(8, "big")


def segment(collection_number: int, number: int) -> bytes:
    return collection(collection_number) + SEGMENTS + number.to_bytes(8, "big")
