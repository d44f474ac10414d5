"""Describes a damaged value in words that a user can understand."""

from __future__ import annotations

from typing import Final

import lmdb

from swdb.errors import CorruptionError, brief
from swdb.storage import keys
from swdb_native.base import values

_STRUCTURES: Final = {
    keys.NAME: "the copy of its name",
    keys.SETTINGS: "the copy of its settings",
    keys.ENCODER: "the fingerprint of its encoder",
    keys.DENSE_MODEL: "the fingerprint of its dense model",
    keys.IDS: "the table of ids",
    keys.NUMBERS: "the dictionary of terms",
    keys.TERMS: "the dictionary of terms",
    keys.PAYLOADS: "a record's metadata and text",
    keys.LOST: "the list of records that a repair lost",
    keys.UNNAMED: "an unfinished rebuild",
    keys.QUERIES: "the tuning queries",
}
_OF_SEGMENTS: Final = {
    keys.HEAD: "a segment's head",
    keys.LIVE: "a segment's bitmap of live rows",
    keys.CHUNKS + b"row": "a segment's rows",
    keys.CHUNKS + b"serials": "a segment's rows",
    keys.CHUNKS + b"key": "a segment's field index",
    keys.CHUNKS + b"directory": "a segment's directory of lists",
    keys.CHUNKS + b"impacts": "a segment's impact lists",
    keys.CHUNKS + b"lists": "a segment's blocks and summaries",
    keys.CHUNKS + b"parts": "a segment's blocks and summaries",
    keys.CHUNKS + b"sketches": "a segment's sketches",
    keys.CHUNKS + b"graph": "a segment's graph",
    keys.CHUNKS + b"codes": "a segment's dense codes",
    keys.CHUNKS + b"centre": "a segment's dense codes",
    keys.CHUNKS + b"lengths": "a segment's dense codes",
}
_ADVICE: Final = "; run 'swdb check --repair', or restore a backup"
_UNKNOWN: Final = "a value that swdb does not know"


def error(problem: str) -> CorruptionError:
    return CorruptionError(problem + _ADVICE)


def problem_of(error: CorruptionError) -> str:
    return str(error).removesuffix(_ADVICE)


def describe(txn: lmdb.Transaction[memoryview], key: bytes) -> str:
    """Returns the message for a missing or damaged value, given its key or the key's start."""
    if key in keys.FORMATS:
        return "damage to a copy of the format's version"
    if key.startswith(keys.MANIFESTS):
        return f"{_collection(keys.name_in(key[1:]))}: damage to its manifest"
    if key.startswith(keys.PENDING):
        return f"{_collection(keys.name_in(key[1:]))}: damage to its mark of a pending merge"
    if key.startswith(keys.REMAINS):
        return "a repair has not finished"
    if not key.startswith(keys.COLLECTIONS):
        return f"damage to {_UNKNOWN}"
    name_key = key[: keys.COLLECTION_BYTES] + keys.NAME
    name = keys.name_in(values.body_of(name_key, txn.get(name_key)) or b"")
    return f"{_collection(name or _name_in_manifests(txn, key))}: damage to {_structure(key)}"


def _name_in_manifests(txn: lmdb.Transaction[memoryview], key: bytes) -> int | str | None:
    """Finds the name of a key's collection by its number, with which its manifest starts."""
    cursor = txn.cursor()
    cursor.set_range(keys.MANIFESTS)
    for found, value in cursor:
        if value[values.CHECKSUM_BYTES :][:8] == key[1 : keys.COLLECTION_BYTES]:
            return keys.name_in(bytes(found[1:]))
    return None


def _collection(name: int | str | None) -> str:
    return "a collection" if name is None else f"collection {brief(name)}"


def _structure(key: bytes) -> str:
    kind, tail = key[keys.COLLECTION_BYTES :][:1], key[keys.COLLECTION_BYTES + 1 :]
    if kind == keys.SEGMENTS:
        tail = key[keys.SEGMENT_BYTES :]
        return next((text for x, text in _OF_SEGMENTS.items() if tail.startswith(x)), _UNKNOWN)
    if kind in (keys.IDS, keys.TERMS) and (name := keys.name_in(tail)) is not None:
        return f"{_STRUCTURES[kind]}, at {brief(name)}"
    return _STRUCTURES.get(kind, _UNKNOWN)
