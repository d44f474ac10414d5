"""Merges the same metadata into many records, in one commit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any, Final, TypeAlias

import msgpack

from swdb.errors import InputError
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.records import payloads
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader
from swdb.vectors.dense import Dense
from swdb.writing import storing
from swdb.writing.stored import StoredRecords, read_batch
from swdb.writing.texts import DocumentEncoder
from swdb.writing.updating import merge_metadata

# It returns the distinct ids of the records to change, as a transaction sees them.
Choose: TypeAlias = Callable[[Reader], list[int | str]]

_BATCH_RECORDS: Final = 10_000
_pack: Final = partial(msgpack.packb, unicode_errors="surrogatepass")
_unpack: Final = partial(msgpack.unpackb, strict_map_key=False, unicode_errors="surrogatepass")


def check_changes(metadata: object) -> dict[str, Any] | None:
    try:
        return payloads.plain(metadata)
    except InputError as error:
        raise InputError(f"{error}; nothing was written") from None


def update_many(
    maintenance: Maintenance,
    collection: OpenCollection,
    choose: Choose,
    changes: dict[str, Any] | None,
) -> int:
    """Returns the number of chosen records. Their texts are encoded before the lock is taken."""
    update = _Update(maintenance, collection, changes)
    if update.may_change_sources():
        update.encode_ahead(choose)
    return maintenance.apply(collection, lambda change: update.write(change, choose))


class _Update:
    def __init__(
        self, maintenance: Maintenance, collection: OpenCollection, changes: dict[str, Any] | None
    ) -> None:
        self._maintenance, self._collection, self._changes = maintenance, collection, changes
        self._encoder = DocumentEncoder(maintenance.store, collection)
        # Each vector is kept under a digest of its text. Packing keeps the sparse ones small.
        self._sparse: dict[bytes, bytes] = {}
        self._dense: dict[bytes, Dense | None] = {}

    def may_change_sources(self) -> bool:
        """Tells whether the changes can reach a searchable field, whose name may have dots."""
        roots = {name.partition(".")[0] for name in self._collection.settings.searchable}
        changed = roots if self._changes is None else {x.partition(".")[0] for x in self._changes}
        return not roots.isdisjoint(changed)

    def encode_ahead(self, choose: Choose) -> None:
        """Keeps no transaction open while it encodes, because a model may take hours."""
        store = self._maintenance.store
        with store.read(latest=True) as reader:
            ids = choose(reader)
        done = 0
        while done < len(ids):
            with store.read(latest=True) as reader:
                old, done = self._next_batch(reader, ids, done)
            self._encode(self._changed_sources(old, self._merged(old)))

    def write(self, change: Change, choose: Choose) -> int:
        ids, done = choose(change.writer), 0
        while done < len(ids):
            if done:
                change.save_and_go_on()
            old, done = self._next_batch(change.writer, ids, done)
            new = self._merged(old)
            new = self._with_new_vectors(new, self._changed_sources(old, new))
            records = new.checked(self._collection.settings)
            storing.put(self._maintenance, self._encoder, records, True, change)
        return len(ids)

    def _next_batch(
        self, reader: Reader, ids: list[int | str], done: int
    ) -> tuple[StoredRecords, int]:
        """Reads those of the next ids that still exist, and says how many ids are then done."""
        view = self._collection.view(reader)

        def addresses() -> Iterator[int]:
            nonlocal done
            for serial in view.table.serials(reader, ids[done : done + _BATCH_RECORDS]):
                done += 1
                if serial is not None:
                    segment_view, row = view.locate(serial)
                    yield segment_view.segment.row_at(row)

        return read_batch(reader, self._collection, addresses()), done

    def _merged(self, old: StoredRecords) -> StoredRecords:
        return replace(old, metadata=[merge_metadata(x, self._changes) for x in old.metadata])

    def _changed_sources(self, old: StoredRecords, new: StoredRecords) -> dict[int, str | None]:
        if not self.may_change_sources():
            return {}
        searchable = self._collection.settings.searchable
        pairs = zip(old.sources(searchable), new.sources(searchable), strict=True)
        return {i: after for i, (before, after) in enumerate(pairs) if before != after}

    def _encode(self, sources: dict[int, str | None]) -> None:
        """Encodes those texts that have not been encoded yet."""
        settings = self._collection.settings
        texts = {_digest(text): text for text in sources.values() if text is not None}
        if settings.encoder and (new := [key for key in texts if key not in self._sparse]):
            vectors = self._encoder([texts[key] for key in new])
            self._sparse.update(zip(new, map(_pack, vectors), strict=True))
        if settings.dense_model and (new := [key for key in texts if key not in self._dense]):
            self._dense.update(zip(new, self._encoder.dense([texts[x] for x in new]), strict=True))

    def _with_new_vectors(
        self, records: StoredRecords, sources: dict[int, str | None]
    ) -> StoredRecords:
        self._encode(sources)  # This finds work only if a record has changed meanwhile.
        digests = {i: _digest(text) for i, text in sources.items() if text is not None}
        if self._collection.settings.encoder:
            sparse = {i: _unpack(self._sparse[key]) for i, key in digests.items()}
            records = records.with_vectors({i: sparse.get(i, {}) for i in sources})
        if self._collection.settings.dense_model:
            dense = {i: self._dense[key] for i, key in digests.items()}
            records = records.with_dense({i: dense.get(i) for i in sources})
        return records


def _digest(text: str) -> bytes:
    return blake2b(text.encode("utf-8", "surrogatepass"), digest_size=16).digest()
