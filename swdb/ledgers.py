"""A ledger remembers the state of each file of a synced folder, and the records that it gave.

Ledgers are kept in a collection of their own, so that a transaction can change one together with
the records that it describes. docs/format.md gives their layout.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Final, NamedTuple

from swdb.errors import BusyError

if TYPE_CHECKING:
    from swdb.collection import Collection
    from swdb.database import Database

COLLECTION: Final = "swdb-sync"
# A folder's files are spread over this many pages, so that a change rewrites few entries.
_PAGES: Final = 64
# A page is stored in parts of this size, which is well below the limit for a record's metadata.
_PART_BYTES: Final = 1 << 19


class Entry(NamedTuple):
    """What is known of one file."""

    stamp: str  # While the file's status gives this stamp, the file has not changed.
    digest: str  # This is the hash of its content. Both are empty if they cannot be trusted.
    passages: int  # These have the ids "SOURCE#1" and so on.
    records: list[tuple[int | str, int]]  # Any other record has its id and `text_sum` here.

    def ids(self, source: str) -> dict[int | str, int | None]:
        """Returns the id of each record, with the sum of its text unless it is a passage."""
        found: dict[int | str, int | None] = dict(self.records)
        return found | {f"{source}#{number}": None for number in range(1, self.passages + 1)}


# This does what `Entry._make` does, without running Python code for each of a folder's files.
_as_entry: Final = partial(tuple.__new__, Entry)


class Origin(NamedTuple):
    """Says where a folder was when it was last synced."""

    path: str
    from_database: str  # This is its path from the database's folder.
    device: int
    inode: int


def text_sum(text: str | None) -> int:
    return zlib.crc32((text or "").encode("utf-8", "surrogatepass"))


class Ledger:
    """The ledger of the folder whose records' ids start with `label`, as it was last committed."""

    def __init__(self, collection: Collection, label: str) -> None:
        self.label = label
        self.origin: Origin | None = None
        self.entries: dict[str, Entry] = {}  # The keys are paths within the folder.
        self._db = collection.database
        self._where = {"collection": collection.name, "label": label}
        self._version = 0
        parts: dict[int, list[bytes]] = {}
        with self._db.snapshot():
            for fields in _scan(self._db, self._where):
                if "page" in fields:
                    parts.setdefault(fields["page"], []).append(fields["data"])
                else:
                    self.origin, self._version = _origin(fields), fields["version"]
        for page in map(json.loads, map(b"".join, parts.values())):
            self.entries.update(zip(page, map(_as_entry, page.values()), strict=True))

    def write(self, origin: Origin, changes: Mapping[str, Entry | None]) -> None:
        """Stores changed entries, of which None removes one. Call it inside a transaction."""
        ledgers = self._db.collection(COLLECTION, index="flat")
        head = ledgers.get(self._id())
        if (head.metadata["version"] if head and head.metadata else 0) != self._version:
            raise BusyError(f"another process is syncing a folder named {self.label}")
        pages: dict[int, dict[str, Entry]] = {_page_of(name): {} for name in changes}
        for name, entry in {**self.entries, **changes}.items():
            if entry is not None and (number := _page_of(name)) in pages:
                pages[number][name] = entry
        records = {self._id(): {"version": self._version + 1, "origin": json.dumps(origin)}}
        for number, page in pages.items():
            data = json.dumps(page, separators=(",", ":")).encode()
            for start in range(0, len(data) if page else 0, _PART_BYTES):
                part = data[start : start + _PART_BYTES]
                records[self._id(number, start)] = {"page": number, "data": part}
        ledgers.delete(where=self._where | {"page": {"$in": list(pages)}})
        ledgers.upsert(list(records), metadata=[self._where | x for x in records.values()])

    def committed(self, origin: Origin, changes: Mapping[str, Entry | None]) -> None:
        """Takes on what `write` stored, once its transaction has been committed."""
        self.origin, self._version = origin, self._version + 1
        self.entries = {k: v for k, v in {**self.entries, **changes}.items() if v is not None}

    def _id(self, *place: int) -> str:
        return json.dumps([*self._where.values(), *place])


def origins(collection: Collection) -> dict[str, Origin]:
    """Returns the label and the origin of each folder that has been synced to a collection."""
    where = {"collection": collection.name, "version": {"$gt": 0}}
    return {fields["label"]: _origin(fields) for fields in _scan(collection.database, where)}


def forget(collection: Collection, labels: Iterable[str]) -> None:
    where = {"collection": collection.name, "label": {"$in": list(labels)}}
    collection.database[COLLECTION].delete(where=where)


def move(db: Database, old: str, new: str | None) -> None:
    """Gives a collection's ledgers to its new name, or deletes them. Call it in a transaction."""
    if COLLECTION not in db:
        return
    ledgers = db[COLLECTION]
    moving = [] if new is None else list(ledgers.scan({"collection": old}))
    ledgers.delete(where={"collection": {"$in": [old, new or old]}})
    ids = [json.dumps([new, *json.loads(str(record.id))[1:]]) for record in moving]
    ledgers.add(ids, metadata=[(x.metadata or {}) | {"collection": new} for x in moving])
    if not len(ledgers):
        db.drop(COLLECTION)


def forget_deleted(db: Database) -> None:
    """Removes the names of the files and the ids that no stored record has any more.

    The next sync reads such files again, as it would have done anyway.
    """
    for name in {fields["collection"] for fields in _scan(db, {"version": {"$gt": 0}})}:
        with db.transaction():
            if name not in db:
                move(db, name, None)
                continue
            for label, origin in origins(collection := db[name]).items():
                ledger = Ledger(collection, label)
                left = {
                    file: _still_stored(collection, f"{label}/{file}", entry)
                    for file, entry in ledger.entries.items()
                }
                if not any(left.values()):
                    forget(collection, [label])
                elif changes := {k: v for k, v in left.items() if v != ledger.entries[k]}:
                    ledger.write(origin, changes)


def _still_stored(collection: Collection, source: str, entry: Entry) -> Entry | None:
    """Returns the entry without its deleted records, or None if none of them is left."""
    stored = {id for id in entry.ids(source) if id in collection}
    if len(stored) == len(entry.ids(source)):
        return entry if stored else None
    records = [record for record in entry.records if record[0] in stored]
    passages = entry.passages if stored - dict(records).keys() else 0
    return Entry("", "", passages, records) if stored else None


def passages_of(label: str) -> dict[str, Any]:
    """Returns a filter for the records whose source is in a folder. "0" comes just after "/"."""
    return {"source": {"$gt": f"{label}/", "$lt": f"{label}0"}}


def _scan(db: Database, where: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [x.metadata or {} for x in db[COLLECTION].scan(where)] if COLLECTION in db else []


def _origin(fields: Mapping[str, Any]) -> Origin:
    return Origin(*json.loads(fields["origin"]))


def _page_of(name: str) -> int:
    return text_sum(name) % _PAGES
