"""Finds a large value in the map without reading it, as `lmdb` would to return it.

A cursor gives the address of a key in LMDB's tree. The node there has the number of the value's
first page, and each page starts with its own number. Whatever does not look so is left to `lmdb`.
"""

from __future__ import annotations

import ctypes
import mmap
import struct
from typing import Final

from swdb.storage.maps import Map
from swdb.storage.transactions import Reader
from swdb_native.base import memory

# A node starts with the size of its value, its flags and the size of its key. The key follows.
_NODE: Final = struct.Struct("<IHH")
_ON_OWN_PAGES: Final = 1
_PAGE_HEADER_BYTES: Final = 16


def large_value(reader: Reader, key: bytes) -> memoryview | None:
    """Returns a committed value. It is valid for as long as the value exists in this map."""
    cursor, start = reader.raw.cursor(), _start_of(reader.map)
    if not cursor.set_key(key):
        return None
    place = memory.address_of(cursor.key())
    size, flags, _ = _NODE.unpack(ctypes.string_at(place - _NODE.size, _NODE.size))
    if start and flags == _ON_OWN_PAGES:
        page = _number_at(place + len(key))
        last = page + (_PAGE_HEADER_BYTES + size - 1) // mmap.PAGESIZE
        address = start + page * mmap.PAGESIZE
        if last <= reader.map.files.info()["last_pgno"] and _number_at(address) == page:
            whole = (ctypes.c_char * (1 << 32)).from_address(address + _PAGE_HEADER_BYTES)
            return memoryview(whole).cast("B")[:size]
    return reader.raw.get(key)


def extent_of(reader: Reader) -> range:
    """Returns the addresses of the map, or none if they are unknown."""
    start = _start_of(reader.map)
    return range(start, start and start + reader.map.files.info()["map_size"])


def _start_of(current: Map) -> int:
    """Returns the address of the map, or 0 if that cannot be told for sure.

    A page's own number may be damaged, so the first and the last page of the tree must agree.
    """
    if not current.start and current.files.stat()["psize"] == mmap.PAGESIZE:
        # A write transaction's pages may lie outside the map, so this needs a read of its own.
        with current.files.begin(buffers=True) as txn:
            cursor = txn.cursor()
            ends = [memory.address_of(cursor.key()) for go in (cursor.first, cursor.last) if go()]
            pages = {address & -mmap.PAGESIZE for address in ends}
            starts = {page - _number_at(page) * mmap.PAGESIZE for page in pages}
        if (len(pages), len(starts)) == (2, 1):
            current.start = starts.pop()
    return current.start


def _number_at(address: int) -> int:
    return int.from_bytes(ctypes.string_at(address, 8), "little")
