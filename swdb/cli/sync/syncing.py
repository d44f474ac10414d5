"""Stores a folder's new and changed files, and deletes the records of those that are gone.

Each transaction changes the records of some files together with their entries in the ledger. After
a kill, every file therefore has either its old records or its new ones, and the ledger knows which.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Final

import swdb
from swdb.cli.chunk_writer import ChunkWriter
from swdb.cli.output import counted
from swdb.cli.sync.changes import changes_of
from swdb.cli.sync.folder import Folder
from swdb.cli.sync.identity import identify
from swdb.formats import Chunk
from swdb.formats.chunks import joined
from swdb.formats.reading import FileReader, Skipped
from swdb.ledgers import Entry, Ledger, forget, origins, text_sum

# One transaction takes files of about the reader's `most_rows` records, at this many bytes each.
_BYTES_PER_RECORD: Final = 1000
_OUTCOMES: Final = ("new", "changed", "renamed", "removed", "unchanged")


class FolderSync:
    """Syncs one folder. `reader` says how files are read, and collects the notes about them."""

    def __init__(
        self, collection: swdb.Collection, folder: Folder, reader: FileReader, *, replace: bool
    ) -> None:
        self._collection, self._folder, self._reader = collection, folder, reader
        self._replace = replace
        self._ledger, adopted, self._former = identify(collection, folder, replace=replace)
        folder.check_not_lost(self._ledger)
        self._label = self._ledger.label
        self._before = adopted | self._ledger.entries
        self._changes = changes_of(collection, folder, self._label, self._before)
        # These entries go into the first commit.
        self._waiting = adopted | self._changes.touched
        # The records of the files that have changed or gone may be overwritten or deleted.
        self._loose: dict[int | str, int | None] = {}
        for name in (*self._changes.to_read, *self._changes.gone):
            self._loose |= self._old_ids(name)
        self.records = 0  # This counts the records that have been stored or deleted.
        self.conflicts: list[str] = []

    def run(self) -> Iterator[float]:
        """Does the work, and yields the share of it that is done after each commit."""
        if self._former is not None:
            self._remove_former(self._former)
        groups, gone = list(self._groups()), self._changes.gone
        if groups and self._collection.settings["encoder"]:
            self._collection.encode([""])  # A broken encoder must not be blamed on the files.
        if groups and isinstance(self._collection.settings["dense"], str):
            self._collection.search("model", 0)  # Nor must a broken dense model.
        for done, group in enumerate(groups, 1):
            # Deleting comes last, so that a renamed file can be found at every moment.
            self._commit_or_skip(group, gone if done == len(groups) else [])
            yield done / len(groups)
        gone = [name for name in gone if name in self._waiting or name in self._ledger.entries]
        if gone or self._waiting or self._ledger.origin != self._folder.origin:
            self._commit([], gone)

    def summary(self) -> str:
        """Counts the files that have records, by what has happened to them."""
        before, after = (
            {name: entry.digest for name, entry in x.items() if entry.passages or entry.records}
            for x in (self._before, self._ledger.entries)
        )
        new = Counter(after[name] for name in after.keys() - before.keys())
        removed = Counter(before[name] for name in before.keys() - after.keys())
        renamed = (new & removed).total()
        changed = len(before.items() - after.items()) - removed.total()
        counts = (new.total() - renamed, changed, renamed, removed.total() - renamed)
        pairs = zip(_OUTCOMES, (*counts, len(after) - new.total() - changed), strict=True)
        outcomes = ", ".join(f"{count:,} {word}" for word, count in pairs if count)
        files = f"{counted(len(after), 'file')} in {self._folder.path}"
        return f"{files} ({outcomes})" if outcomes else files

    def _groups(self) -> Iterator[list[str]]:
        group, size, room = list[str](), 0, self._reader.most_rows * _BYTES_PER_RECORD
        for name in self._changes.to_read:
            own = max(_BYTES_PER_RECORD, self._folder.file(self._label, name).size or 0)
            if group and size + own > room:
                yield group
                group, size = [], 0
            group.append(name)
            size += own
        if group:
            yield group

    def _commit_or_skip(self, names: Sequence[str], gone: Sequence[str]) -> None:
        """Commits some files. If one is refused, it tries each half, until that one is alone."""
        reader = self._reader
        skipped, notes, term_kind = len(reader.skipped), len(reader.notes.waiting), reader.term_kind
        try:
            self._commit(names, gone)
        except swdb.InputError as error:
            del reader.skipped[skipped:]
            reader.notes.take_back(notes)
            reader.term_kind = term_kind
            if len(names) > 1:
                self._commit_or_skip(names[: len(names) // 2], [])
                self._commit_or_skip(names[len(names) // 2 :], [])
            elif isinstance(error, swdb.DuplicateIdError):
                self.conflicts.append(str(error))
            else:
                file = self._folder.file(self._label, names[0])
                reader.skipped.append(Skipped(file.path, file.label, is_unreadable=True))
                reader.notes.warn("skipped", file.path, f"Skipped {error}")

    def _commit(self, names: Sequence[str], gone: Sequence[str]) -> None:
        read: dict[str, Entry] = {}
        seen: Counter[int | str] = Counter()

        def owns_once(record: swdb.Record) -> bool:
            """An id that comes a second time is a repeated id, and not an update."""
            seen[record.id] += 1
            return seen[record.id] == 1 and self._owns(record)

        writer = ChunkWriter(self._collection, replace=self._replace, owns=owns_once)
        with self._collection.database.transaction():
            chunks = (chunk for name in names for chunk in self._chunks(name, read))
            for chunk in joined(chunks, self._reader.most_rows):
                writer.store(chunk)
            kept = {id for name, x in read.items() for id in x.ids(f"{self._label}/{name}")}
            old = (id for name in (*read, *gone) for id in self._old_ids(name))
            deleted = self._delete(id for id in old if id not in kept)
            changes = {**self._waiting, **read, **dict.fromkeys(gone)}
            self._ledger.write(self._folder.origin, changes)
        self._ledger.committed(self._folder.origin, changes)
        self._waiting = {}
        self.records += writer.records + deleted
        for id in kept:
            self._loose.pop(id, None)

    def _chunks(self, name: str, read: dict[str, Entry]) -> Iterator[Chunk]:
        """Yields a file's records. It then puts the file's entry in `read`, unless it failed."""
        file, skipped = self._folder.file(self._label, name), len(self._reader.skipped)
        passages, records = 0, list[tuple[int | str, int]]()
        for chunk in self._reader.chunks_of(file, first_id=1):
            if isinstance(chunk.ids, range):
                # A number across the whole folder would shift whenever an earlier file changed.
                chunk = replace(chunk, ids=[f"{file.label}#{number}" for number in chunk.ids])
            for row, id in enumerate(chunk.ids):
                fields = chunk.metadata[row] if chunk.metadata else None
                is_next = id == f"{file.label}#{passages + 1}"
                if is_next and fields and fields.get("source") == file.label:
                    passages += 1
                else:
                    records.append((id, text_sum(chunk.texts[row] if chunk.texts else None)))
            yield chunk
        if passages or records:
            read[name] = Entry(
                self._folder.stamp(name), self._folder.digest(name), passages, records
            )
        elif not any(x.is_unreadable for x in self._reader.skipped[skipped:]):
            read[name] = Entry(self._folder.stamp(name), "", 0, [])

    def _old_ids(self, name: str) -> Mapping[int | str, int | None]:
        if (entry := self._before.get(name)) is None:
            return {}
        source, count = f"{self._label}/{name}", entry.passages
        # An import with --replace may have stored a longer version of the file since the last sync.
        while count and f"{source}#{count + 1}" in self._collection:
            count += 1
        return entry._replace(passages=count).ids(source)

    def _delete(self, ids: Iterable[int | str]) -> int:
        stored = (self._collection.get(id) for id in ids)
        return self._collection.delete([x.id for x in stored if x and self._owns(x)])

    def _owns(self, record: swdb.Record) -> bool:
        """Returns whether a stored record is still that of a file that has changed or gone."""
        if record.id not in self._loose:
            return False
        if (known := self._loose[record.id]) is None:
            return True
        return known == text_sum(record.text) and record.id not in self._shared

    @cached_property
    def _shared(self) -> set[int | str]:
        """The ids that other files give, in any folder. Two files may hold the same record."""
        changing = {*self._changes.to_read, *self._changes.gone}
        entries = [entry for name, entry in self._before.items() if name not in changing]
        for label in origins(self._collection).keys() - {self._label}:
            entries += Ledger(self._collection, label).entries.values()
        return {id for entry in entries for id, _ in entry.records}

    def _remove_former(self, former: Ledger) -> None:
        """Deletes what the folder stored under its old name."""
        ids = {
            id: known
            for name, entry in former.entries.items()
            for id, known in entry.ids(f"{former.label}/{name}").items()
        }
        self._loose |= ids
        with self._collection.database.transaction():
            forget(self._collection, [former.label])
            self.records += self._delete(ids)
