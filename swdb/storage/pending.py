"""Marks on the collections that may need a merge, so that maintenance can ignore the others."""

from __future__ import annotations

from contextlib import suppress

from swdb.errors import CorruptionError
from swdb.storage import keys, manifest
from swdb.storage.manifest import Manifest
from swdb.storage.transactions import Reader, Writer


def mark(writer: Writer, name: str, is_pending: bool) -> None:
    key = keys.named(keys.PENDING, name)
    if not is_pending:
        writer.delete(key)
    elif writer.get_if_sound(key) is None:
        writer.put(key, b"")


def exists(reader: Reader) -> bool:
    """Tells whether any collection is marked."""
    return next(reader.unverified(keys.PENDING), None) is not None


def manifests(reader: Reader) -> list[Manifest]:
    """Returns the manifests of the marked collections, and skips any that is damaged."""
    found = []
    for key in reader.keys(keys.PENDING):
        with suppress(CorruptionError):
            found.append(manifest.decode(reader.need(keys.MANIFESTS + key[1:])))
    return found


def is_marked(reader: Reader, name: str) -> bool:
    return reader.raw.get(keys.named(keys.PENDING, name)) is not None
