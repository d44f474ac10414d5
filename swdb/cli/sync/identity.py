"""Decides which stored records are a folder's own, among those of folders with the same name."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from typing import Final, NamedTuple

import swdb
from swdb.cli.output import say
from swdb.cli.sync.folder import Folder
from swdb.formats.reading import FileReader
from swdb.ledgers import Entry, Ledger, Origin, forget, origins, passages_of

# Folders are compared by this many of their files.
_SAMPLE: Final = 100


class Identity(NamedTuple):
    ledger: Ledger
    # These describe the passages that an import without --sync stored from this folder.
    adopted: dict[str, Entry]
    former: Ledger | None  # This is the folder's ledger from before it was renamed.


def identify(collection: swdb.Collection, folder: Folder, *, replace: bool) -> Identity:
    if (known := origins(collection)) and len(collection) == 0:
        forget(collection, known)  # The collection has been emptied, or dropped and made anew.
        known = {}
    namesakes = [x for x in known if os.path.basename(known[x].path) == folder.name]
    for label in namesakes:
        if _is_at(known[label], folder):
            return Identity(Ledger(collection, label), {}, None)
    for label in namesakes:
        if _has_moved(ledger := Ledger(collection, label), known[label], folder):
            say(f"Taking {folder.path} for the folder that was at {known[label].path}.")
            return Identity(ledger, {}, None)
    renamed = (x for x in known if x not in namesakes and _may_be_renamed(known[x], folder))
    ledgers = (Ledger(collection, label) for label in renamed)
    former = next((ledger for ledger in ledgers if _has_most_files(ledger, folder)), None)
    if folder.name not in known:
        stored = _imported(collection, folder.name)
        if is_adopted := not stored.keys().isdisjoint(folder.statuses):
            if not replace:
                _check_same_texts(collection, stored, folder)
            say(f"Taking over the passages that were imported from {folder.name} before.")
        if is_adopted or not stored:
            return Identity(Ledger(collection, folder.name), stored, former)
    labels = (f"{folder.name}~{number}" for number in count(2))
    label = next(x for x in labels if x not in known and not collection.count(passages_of(x)))
    other = f" ({known[folder.name].path})" if folder.name in known else ""
    say(
        f"The collection has another folder named {folder.name}{other}, so the ids from "
        f"{folder.path} start with {label}/."
    )
    return Identity(Ledger(collection, label), {}, former)


def _is_at(origin: Origin, folder: Folder) -> bool:
    return os.path.realpath(origin.path) == os.path.realpath(folder.path)


def _has_moved(ledger: Ledger, origin: Origin, folder: Folder) -> bool:
    """Any one of these three signs could be a coincidence, so two are needed."""
    is_gone = not os.path.exists(origin.path)
    moved_with_database = origin.from_database == folder.origin.from_database
    if is_gone != moved_with_database:
        return _has_most_files(ledger, folder)
    return is_gone


def _may_be_renamed(origin: Origin, folder: Folder) -> bool:
    is_same_inode = (origin.device, origin.inode) == (folder.origin.device, folder.origin.inode)
    return is_same_inode and not os.path.exists(origin.path)


def _has_most_files(ledger: Ledger, folder: Folder) -> bool:
    names = _sample(name for name, entry in ledger.entries.items() if entry.digest)
    return 2 * sum(folder.has_content(name, ledger.entries[name]) for name in names) > len(names)


def _sample(names: Iterable[str]) -> list[str]:
    listed = sorted(names)
    return listed[:: 1 + len(listed) // _SAMPLE]


def _imported(collection: swdb.Collection, label: str) -> dict[str, Entry]:
    """Returns an entry for each file that has passages under this label."""
    counts: dict[str, int] = {}
    for record in collection.scan(passages_of(label)):
        source, number = map((record.metadata or {}).get, ("source", "passage"))
        if type(source) is str and type(number) is int and record.id == f"{source}#{number}":
            name = source.removeprefix(f"{label}/")
            counts[name] = max(number, counts.get(name, 0))
    return {name: Entry("", "", passages, []) for name, passages in counts.items()}


def _check_same_texts(
    collection: swdb.Collection, stored: dict[str, Entry], folder: Folder
) -> None:
    """An import without --sync does not note where its folder was, so only the texts can tell."""
    names = _sample(stored)
    if 3 * sum(_is_unchanged(collection, folder, name) for name in names) < len(names):
        raise swdb.InputError(
            f"the collection has passages from a folder named {folder.name}, which was imported "
            f"without --sync, and few of them match {folder.path}. If that is the same folder, add "
            "--replace once. If it is another, sync that one first, or use another collection"
        )


def _is_unchanged(collection: swdb.Collection, folder: Folder, name: str) -> bool:
    """Compares a file's first passages with the stored ones, apart from their white space."""
    with suppress(swdb.InputError, KeyError, StopIteration):
        reader = FileReader([], options=folder.options)
        chunk = next(reader.chunks_of(folder.file(folder.name, name), first_id=1))
        stored = [record and record.text for record in collection.get_many(chunk.ids)]
        return _squeezed(stored) == _squeezed(chunk.texts or ()) != ""
    return False


def _squeezed(texts: Iterable[str | None]) -> str:
    return "".join("".join(filter(None, texts)).split())
