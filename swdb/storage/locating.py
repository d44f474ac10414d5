"""Finds the map's address, and a large value in the map without reading it.

A cursor gives the address of a key in LMDB's tree. The node there has the number of the value's
first page, and each page starts with its own number. Whatever does not look so is left to `lmdb`.
"""

from __future__ import annotations

import ctypes
import mmap
import os
from contextlib import nullcontext, suppress
from typing import TYPE_CHECKING

from swdb.folders import DATA_FILE
from swdb.storage.pages import NODE
from swdb_native.base import memory
from swdb_native.base.gaps import Gaps
from swdb_native.base.tree import HEADER_BYTES, ON_OWN_PAGES

if TYPE_CHECKING:
    from swdb.storage.transactions import Reader


def large_value(reader: Reader, key: bytes) -> memoryview | None:
    """Returns a committed value. It is valid for as long as the value exists in this map."""
    cursor, start = reader.raw.cursor(), _start_of(reader)
    if not cursor.set_key(key):
        return None
    place = memory.address_of(cursor.key())
    size, flags, _ = NODE.unpack(ctypes.string_at(place - NODE.size, NODE.size))
    if start and flags == ON_OWN_PAGES:
        page = _number_at(place + len(key))
        last = page + (HEADER_BYTES + size - 1) // mmap.PAGESIZE
        address = start + page * mmap.PAGESIZE
        if last <= reader.map.files.info()["last_pgno"] and _number_at(address) == page:
            whole = (ctypes.c_char * (1 << 32)).from_address(address + HEADER_BYTES)
            return memoryview(whole).cast("B")[:size]
    return reader.raw.get(key)


def extent_of(reader: Reader) -> range:
    """Returns the addresses of the map, or none if they are unknown."""
    start = _start_of(reader)
    return range(start, start and start + reader.map.size)


def gaps_of(reader: Reader) -> Gaps:
    return Gaps(reader.map.start or _start_of(reader), reader.map.size)


def _start_of(reader: Reader) -> int:
    """Returns the address of the map, or 0 if that cannot be told for sure.

    A page's own number may be damaged, so the first and the last leaf must agree. If they are the
    same one, the file must have that leaf at its number.
    """
    current = reader.map
    if not current.start and current.files.stat()["psize"] == mmap.PAGESIZE:
        # A write transaction's pages may lie outside the map, so it needs a read beside it.
        is_write = reader.state < 0
        with current.files.begin(buffers=True) if is_write else nullcontext(reader.raw) as txn:
            cursor = txn.cursor()
            ends = [memory.address_of(cursor.key()) for go in (cursor.first, cursor.last) if go()]
            pages = {address & -mmap.PAGESIZE for address in ends}
            starts = {page - _number_at(page) * mmap.PAGESIZE for page in pages}
            if len(starts) == 1 and (len(pages) == 2 or _is_in_file(min(pages), reader.lease.path)):
                current.start = starts.pop()
    return current.start


def _is_in_file(page: int, folder: str) -> bool:
    with suppress(OSError, OverflowError), open(os.path.join(folder, DATA_FILE), "rb") as file:
        stored = os.pread(file.fileno(), mmap.PAGESIZE, _number_at(page) * mmap.PAGESIZE)
        return stored == ctypes.string_at(page, mmap.PAGESIZE)
    return False


def _number_at(address: int) -> int:
    return int.from_bytes(ctypes.string_at(address, 8), "little")
