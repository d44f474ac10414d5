"""Drops, renames and replaces whole collections, inside a write.

A *draft* is a collection that is being filled so that it can replace another. Its manifest lies
among its own values, where no look-up by name finds it. The collection that it will replace has its
number as `staged`. Once it has taken over, its own `staged` is the number of the old collection,
until that has been deleted. Either way, `delete_staged` removes what a killed process has left.
"""

from __future__ import annotations

from swdb.storage import keys, manifest, pending
from swdb.storage.manifest import Manifest, Settings
from swdb.storage.transactions import Reader, Writer


def drop(writer: Writer, described: Manifest) -> None:
    writer.delete(described.key)
    pending.mark(writer, described.name, False)
    delete_staged(writer, described)
    writer.delete_all(keys.collection(described.number))


def rename(writer: Writer, described: Manifest, name: str) -> None:
    """Moves the few values that hold the name. All others are stored under the number."""
    pending.mark(writer, name, pending.is_marked(writer, described.name))
    pending.mark(writer, described.name, False)
    writer.delete(described.key)
    _put_named(writer, described._replace(name=name))


def create_draft(writer: Writer, old: Manifest, settings: Settings, number: int) -> Manifest:
    draft = Manifest(old.name, number, settings, origin=old.identity, is_draft=True)
    manifest.put_settings(writer, draft)
    manifest.put(writer, draft)
    return draft


def replace(writer: Writer, old: Manifest, draft: Manifest) -> Manifest:
    """Gives a draft the name of the old collection, whose values are left to be deleted."""
    new = draft._replace(is_draft=False, next_serial=old.next_serial, staged=old.number)
    writer.delete(draft.key)
    _put_named(writer, new)
    pending.mark(writer, new.name, True)
    writer.put(keys.collection(old.number) + keys.UNNAMED, b"")
    return new


def is_unnamed(reader: Reader, number: int) -> bool:
    """Tells whether the values under this number are a draft, or a collection that one replaced."""
    return reader.raw.get(keys.collection(number) + keys.UNNAMED) is not None


def delete_staged(writer: Writer, described: Manifest) -> None:
    """Deletes the segment or the unnamed collection that a manifest has as `staged`."""
    if described.staged:
        writer.delete_all(keys.segment(described.number, described.staged))
        writer.delete_all(keys.collection(described.staged))


def _put_named(writer: Writer, described: Manifest) -> None:
    writer.put(keys.collection(described.number) + keys.NAME, keys.to_bytes(described.name))
    manifest.put(writer, described)
