"""Rewrites each damaged collection from its undamaged records, in one commit for each."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Final, TypeAlias

import msgpack

from swdb.errors import CorruptionError, InputError
from swdb.integrity.checking import Findings, check
from swdb.integrity.salvage import Salvage
from swdb.merging.changes import Change
from swdb.segments.views import OpenCollection
from swdb.storage import catalog, keys, manifest, versions
from swdb.storage.manifest import Manifest
from swdb.storage.rescuing import rescue
from swdb.storage.store import Store
from swdb.storage.transactions import Reader, Writer
from swdb.writing import writes
from swdb.writing.incoming import check_stored
from swdb.writing.texts import FINGERPRINTS, inherit

Lost: TypeAlias = list[int | str | None]

_BATCH_RECORDS: Final = 10_000


def repair(store: Store, index: Callable[[str], None]) -> dict[str, Lost]:
    """Repairs the database, and returns the lost ids of each repaired collection.

    The ids are stored with the new collection until the end, so that a failure cannot hide them.
    """
    if store.is_in_scope:
        raise InputError("a repair cannot run inside a transaction or a snapshot")
    if not (found := _check(store)).has_sound_pages:
        rescue(store)
        found = _check(store)
    if not found.problems:
        return {}
    for number in sorted(found.damaged):
        store.write(partial(_rewrite, number, found.unsound))
    store.write(partial(_mend_the_rest, found))
    with store.read() as reader:
        lost = {
            x.name: ids
            for x in manifest.every(reader)
            if (ids := _lost(reader, x.number)) is not None
        }
    for name in lost:
        index(name)
    store.write(partial(_forget_lost, list(lost)))
    return lost


def _check(store: Store) -> Findings:
    with store.read() as reader:
        return check(reader)


def _lost(reader: Reader, number: int) -> Lost | None:
    stored = reader.get_if_sound(keys.collection(number) + keys.LOST)
    return None if stored is None else list(map(keys.name_in, msgpack.unpackb(stored)))


def _forget_lost(names: list[str], writer: Writer) -> None:
    for described in filter(None, map(partial(manifest.get, writer), names)):
        writer.delete(keys.collection(described.number) + keys.LOST)


def _mend_the_rest(found: Findings, writer: Writer) -> None:
    for key in found.unsound:
        # A manifest may have been written anew since the check.
        if not (key.startswith(keys.MANIFESTS) and writer.get_if_sound(key)):
            writer.delete(key)
    for key in keys.FORMATS:
        writer.put(key, versions.CURRENT)


def _rewrite(number: int, unsound: list[bytes], writer: Writer) -> None:
    """Rewrites a collection under a new number, so that no cache of the old one is used."""
    old = next((x for x in manifest.every_sound(writer) if x.number == number), None)
    if old is None and next(writer.unverified(keys.collection(number)), None) is None:
        return  # It has been dropped or repaired since the check.
    if catalog.is_unnamed(writer, number):  # Its records are also in a collection with a name.
        writer.delete_all(keys.collection(number))
        return
    salvage = Salvage(writer, number, old, unsound)
    new = _successor(writer, number, old)
    collection, records = OpenCollection(new), salvage.records()
    change = Change(writer, collection)
    while batch := list(islice(records, _BATCH_RECORDS)):
        writes.put(change, check_stored(batch, new.settings), overwrite=False)
    change.save()
    with suppress(CorruptionError):
        inherit(writer, number, new.number, [], tuning=True)
    for setting in FINGERPRINTS:
        with suppress(CorruptionError):
            inherit(writer, number, new.number, [setting], tuning=False)
    saved = sum(entry.live for entry in change.manifest.segments)
    unknown = sum(entry.live for entry in old.segments) - saved - len(salvage.lost) if old else 0
    lost = [*(_lost(writer, number) or ()), *salvage.lost, *[None] * unknown]
    names = [b"" if id is None else keys.to_bytes(id) for id in lost]
    writer.put(keys.collection(new.number) + keys.LOST, msgpack.packb(names))
    if old is not None:
        catalog.delete_staged(writer, old)
    writer.delete_all(keys.collection(number))


def _successor(writer: Writer, number: int, old: Manifest | None) -> Manifest:
    if old is not None:
        return manifest.create(writer, old.name, old.settings)
    name, settings = manifest.recover(writer, number)
    if name is None or any(x.name == name for x in manifest.every_sound(writer)):
        name = f"recovered-{number:016x}"
    return manifest.create(writer, name, settings)
