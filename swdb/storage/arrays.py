"""Arrays that native code reads in place, whether in this process's memory or in LMDB's map.

A large array is stored as write-once chunks of one size, so that LMDB can reuse the room of one for
any other. A value that is not rewritten keeps its address, so the addresses are looked up once.
"""

from __future__ import annotations

import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from swdb.storage import advice, damage, locating
from swdb.storage.transactions import Reader
from swdb_native.base import chunked, memory, pages, values
from swdb_native.base.chunked import CHUNK_BYTES

_Scalar = TypeVar("_Scalar", bound=np.generic)

# A large value starts 16 bytes into a page, so after its checksum and these zeros, its data is
# aligned to 256.
_PADDING: Final = bytes(232)
_DATA_START: Final = values.CHECKSUM_BYTES + len(_PADDING)
# LMDB moves a small value about within its tree, so a chunk is padded to have pages of its own.
_SMALLEST_CHUNK: Final = 32 << 10


class Chunk(NamedTuple):
    key: bytes
    value: memoryview
    problem: str  # The message to raise if the chunk is damaged.
    extent: range  # The addresses of the map that it lies in.

    def verify(self) -> None:
        advice.load(memory.address_of(self.value), len(self.value), self.extent)
        if not values.is_sound(self.key, self.value):
            raise damage.error(self.problem)


# Not frozen, which would make one four times as slow to create.
@dataclass(slots=True)
class Array:
    size: int
    table: int  # The address of a table of each chunk's address minus its offset in the array.
    data: Any  # The bytes, if they are in this process's memory.
    _owner: object
    # Until these are verified, native code may read only the pages that it has checked by `guard`.
    # An array of format 1 has no guard, so nothing may read it.
    unverified: list[Chunk] = field(default_factory=list, repr=False)
    guard: bytearray | None = None
    _checksums: bytes | None = None

    @staticmethod
    def of(data: NDArray[Any] | bytes | memoryview) -> Array:
        size = len(data) if isinstance(data, bytes) else data.nbytes
        return Array.at([memory.address_of(data)] * (size // CHUNK_BYTES + 1), size, data)

    @staticmethod
    def at(addresses: list[int], size: int, data: Any = None) -> Array:
        """The word before the table is for the address of a guard."""
        table = array.array("q", [0, *addresses])
        return Array(size, table.buffer_info()[0] + 8, data, table)

    def read(self, dtype: type[_Scalar]) -> NDArray[_Scalar]:
        """Returns the contents, which stay valid after the transaction. Never write to them."""
        if self.data is not None:
            return np.frombuffer(self.data, dtype)
        for chunk in self.unverified:
            chunk.verify()
        self.mark_verified()
        copy = np.empty(self.size, np.uint8)
        chunked.read(self.table, self.size, copy)
        return copy.view(dtype)

    def mark_verified(self) -> None:
        pages.set_guard(self.table, 0)
        self.unverified = []

    def has_true_checksums(self) -> bool:
        """Tells whether the checksums of a verified array's pages are those of its bytes."""
        return self._checksums is None or self._checksums == self._make_checksums()

    def checksums(self) -> bytes:
        """Returns a u32 for each page. Unless they were stored, the array must be verified."""
        if self._checksums is None:
            self._checksums = self._make_checksums()
        return self._checksums

    def _make_checksums(self) -> bytes:
        made = bytearray(4 * pages.count(self.size))
        pages.write_checksums(self.table, self.size, made)
        return bytes(made)


def aligned_bytes(size: int) -> NDArray[np.uint8]:
    """Returns zeroed bytes that have the same alignment as a stored array."""
    room = np.zeros(size + 256, np.uint8)
    start = -memory.address_of(room) % 256
    return room[start : start + size]


def chunks(prefix: bytes, stored: Array) -> Iterator[tuple[bytes, bytes]]:
    """Yields the keys and values under which an array is stored."""
    data = stored.read(np.uint8).data
    for i, start in enumerate(range(0, stored.size, CHUNK_BYTES)):
        chunk = data[start : start + CHUNK_BYTES]
        padding = bytes(max(0, _SMALLEST_CHUNK - len(chunk)))
        yield _key(prefix, i), b"".join((_PADDING, chunk, padding))


def open_array(
    reader: Reader, prefix: bytes, size: int, checksums: bytes | None = None, *, copy: bool
) -> Array:
    """Opens a stored array, which is then valid in every transaction that contains it.

    Pass `copy` if this transaction wrote the array, because its chunks may still move.
    """
    addresses, found, problem = [], [], damage.describe(reader.raw, prefix)
    extent = locating.extent_of(reader)
    for i, start in enumerate(range(0, size, CHUNK_BYTES)):
        key, length = _key(prefix, i), min(CHUNK_BYTES, size - start)
        value = reader.raw.get(key) if copy else locating.large_value(reader, key)
        if value is None or len(value) != _DATA_START + max(length, _SMALLEST_CHUNK):
            raise damage.error(problem)
        addresses.append(memory.address_of(value) + _DATA_START - start)
        found.append(Chunk(key, value, problem, extent))
    opened = Array.at([*addresses, 0], size)
    if copy:
        return Array.of(opened.read(np.uint8))
    opened.unverified = found
    if checksums is not None:
        if len(checksums) != 4 * pages.count(size):
            raise damage.error(problem)
        opened._checksums, opened.guard = checksums, pages.new_guard(size, checksums)
        pages.set_guard(opened.table, memory.address_of(opened.guard))
    return opened


def _key(prefix: bytes, i: int) -> bytes:
    return prefix + i.to_bytes(4, "big")
