"""Shares the process's address space, descriptors and memory among its open databases.

A map takes only address space, since the file grows as it is written. It cannot grow during a
transaction, so it should start large, but there is room for only about 500 large ones.
"""

from typing import Final

from swdb.storage.connection import DESCRIPTORS
from swdb.system.machine import address_space_bytes, descriptors, memory_bytes

LARGE_MAP_BYTES = 256 << 30
GROWTH: Final = 4
# A large map takes at most this share of a small address space, as under `ulimit -v`.
_LARGE_SHARE: Final = 1 / 16
# New maps are large until all maps together take this share of the address space.
_SHARE_FOR_OPENING: Final = 1 / 4
# A small map becomes large for a transaction until all maps together take this share.
_SHARE_FOR_TRANSACTIONS: Final = 5 / 8
# This is 4 GiB on x86-64, so that 5,000 small maps take a sixth of the address space.
_SMALL_SHARE: Final = 2**-15
_SMALLEST_BYTES: Final = 1 << 20
_SHARE_OF_DESCRIPTORS: Final = 3 / 4
# LMDB allocates this much for the lists of changed and freed pages of each open database.
_BUFFER_BYTES: Final = 3 << 20
_SHARE_OF_MEMORY: Final = 1 / 8


def first_size(taken: int) -> int:
    """Returns the size for a new map, given the bytes that the other maps have taken."""
    return _size_within(_SHARE_FOR_OPENING, taken)


def size_for_transaction(taken: int) -> int:
    return _size_within(_SHARE_FOR_TRANSACTIONS, taken)


def _size_within(share: float, taken: int) -> int:
    space = address_space_bytes()
    large = min(LARGE_MAP_BYTES, int(_LARGE_SHARE * space))
    small = min(large, max(_SMALLEST_BYTES, int(_SMALL_SHARE * space)))
    return rounded(large if taken + large <= share * space else small)


def rounded(size: int) -> int:
    """Rounds down to whole pages, on any system."""
    return size >> 16 << 16


def most_maps() -> int:
    """Returns how many databases may have their files open at once."""
    by_descriptors = _SHARE_OF_DESCRIPTORS * descriptors() / DESCRIPTORS
    return int(min(by_descriptors, _SHARE_OF_MEMORY * memory_bytes() / _BUFFER_BYTES))
