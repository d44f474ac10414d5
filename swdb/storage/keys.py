"""The keys of the one LMDB table. Numbers in keys are big-endian, so that they sort.

F                          the format's name and version
M name                     a collection's manifest
C collection ...           all that the collection holds, under its random 8-byte number:
    i id                   a record's serial
    p serial               its metadata and text
    q                      the queries that it was tuned on
    t term                 a term's number
    n number               the term
    s segment h            a segment's head
    s segment l            the bitmap of its live rows, once one has been deleted
    s segment a name i     chunk i of one of its large arrays
"""

import secrets
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, Final

import numpy as np

FORMAT: Final = b"F"
MANIFESTS: Final = b"M"

# LMDB's keys have at most 511 bytes, and shorter ones keep its tree shallow.
_LONGEST_NAME: Final = 200
_INT: Final = ord("i") << 64


def random_number() -> int:
    """A number that was never used before, even by a transaction that was rolled back."""
    return secrets.randbits(63) | 1


def to_bytes(name: int | str) -> bytes:
    """An id, a term or a collection's name, after a byte that says which type it has."""
    if isinstance(name, str):
        return b"s" + name.encode("utf-8", "surrogatepass")
    return b"i" + name.to_bytes(max(8, name.bit_length() // 8 + 1), "big", signed=True)


def from_bytes(data: bytes) -> int | str:
    if data[:1] == b"s":
        return data[1:].decode("utf-8", "surrogatepass")
    return int.from_bytes(data[1:], "big", signed=True)


def named(prefix: bytes, name: int | str) -> bytes:
    if type(name) is int and 0 <= name < 1 << 63:
        return prefix + (_INT | name).to_bytes(9, "big")
    data = to_bytes(name)
    if len(data) > _LONGEST_NAME:
        data = b"#" + blake2b(data, digest_size=32).digest()
    return prefix + data


def all_named(prefix: bytes, names: Sequence[Any]) -> list[bytes]:
    """`named` for each, which for many small ints NumPy does faster."""
    if len(names) < 64 or set(map(type, names)) != {int} or min(names) < 0 or max(names) >> 63:
        return [named(prefix, name) for name in names]
    table = np.empty(len(names), [("prefix", f"V{len(prefix) + 1}"), ("name", ">i8")])
    table["prefix"], table["name"] = prefix + b"i", names
    made: list[bytes] = table.view(f"V{table.itemsize}").tolist()
    return made


def collection(number: int) -> bytes:
    return b"C" + number.to_bytes(8, "big")


def segment(collection_number: int, number: int) -> bytes:
    return collection(collection_number) + b"s" + number.to_bytes(8, "big")
