"""Reads the number of the file format, of which a database stores two copies."""

from __future__ import annotations

from typing import Final

import lmdb

from swdb.errors import InputError, VersionError
from swdb.storage import damage, keys
from swdb_native.base import values

_NAME: Final = b"swdb "
FIRST: Final = _NAME + b"1"
CURRENT: Final = _NAME + b"2"


def read(txn: lmdb.Transaction[memoryview], path: str) -> bytes:
    """Returns the database's format, or raises if this version of swdb cannot use it."""
    stored = {key: txn.get(key) for key in keys.FORMATS}
    if all(value is None for value in stored.values()) and not _starts_with_own_value(txn):
        raise InputError(f"{path} is an LMDB database, but not one of swdb's")
    found = {values.body_of(key, value) or b"" for key, value in stored.items()} - {b""}
    if not found:
        raise damage.error(f"{path} is damaged, or is not an swdb database: it states no format")
    if others := found - {FIRST, CURRENT}:
        version = max(others).removeprefix(_NAME)[:20].decode(errors="replace")
        raise VersionError(f"{path} has format {version}; upgrade swdb to read it")
    return min(found)


def _starts_with_own_value(txn: lmdb.Transaction[memoryview]) -> bool:
    cursor = txn.cursor()
    return cursor.first() and values.is_sound(bytes(cursor.key()), cursor.value())
