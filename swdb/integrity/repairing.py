"""Writes each damaged collection anew from its whole records, in one commit for each."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Final, TypeAlias

from swdb.errors import CorruptionError, InputError
from swdb.integrity.checking import Findings, check
from swdb.integrity.salvage import Salvage
from swdb.results import Record
from swdb.segments import writes
from swdb.segments.changes import Change
from swdb.segments.incoming import check_records
from swdb.segments.views import Source
from swdb.storage import files, keys, manifest, queries
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.storage.transactions import Writer

Lost: TypeAlias = list[int | str | None]

_BATCH_RECORDS: Final = 10_000


def repair(store: Store) -> dict[str, Lost]:
    if store.writer:
        raise InputError("a repair makes its own transactions, so it cannot run inside one")
    with store.read(latest=True) as reader:
        found = check(reader)
    if not found.has_sound_pages:
        raise CorruptionError(f"{found.problems[0]}; no repair is safe, so restore a backup")
    if not found.problems:
        return {}
    store.write(partial(_mend_the_rest, found))
    rewritten = [store.write(partial(_rewrite, number)) for number in sorted(found.damaged)]
    return dict(filter(None, rewritten))


def _mend_the_rest(found: Findings, writer: Writer) -> None:
    for key in found.strays:
        writer.delete(key)
    for key in keys.FORMATS:
        writer.put(key, files.FORMAT)


def _rewrite(number: int, writer: Writer) -> tuple[str, Lost] | None:
    """The collection gets a new number, so that nothing cached from the old one applies."""
    if next(writer.unverified(keys.collection(number)), None) is None:
        return None  # It has been dropped since the check.
    old = next((x for x in manifest.every_sound(writer) if x.number == number), None)
    salvage = Salvage(writer, number)
    new = _successor(writer, number, old)
    source, records = Source(new), salvage.records()
    change = Change(writer, source)
    while batch := list(islice(records, _BATCH_RECORDS)):
        _add(change, batch)
    change.save()
    with suppress(CorruptionError):
        if tuned_on := queries.get(writer, number):
            queries.put(writer, new.number, tuned_on)
    writer.delete_all(keys.collection(number))
    if old is None:
        return new.name, salvage.lost
    missing = sum(x.live for x in old.segments) - sum(x.live for x in change.manifest.segments)
    return new.name, salvage.lost + [None] * (missing - len(salvage.lost))


def _successor(writer: Writer, number: int, old: Manifest | None) -> Manifest:
    if old is not None:
        return manifest.create(writer, old.name, old.settings)
    name, settings = manifest.recover(writer, number)
    if name is None or manifest.get(writer, name) is not None:
        name = f"recovered-{number:016x}"
    return manifest.create(writer, name, settings)


def _add(change: Change, batch: list[Record]) -> None:
    ids, vectors, metadata, texts = map(list, zip(*batch, strict=True))
    writes.put(change, check_records(ids, vectors, metadata, texts), overwrite=False)
