"""Changes some parts of a stored record, and keeps the others."""

from __future__ import annotations

from enum import Enum
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.records import payloads
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.writing import storing
from swdb.writing.incoming import Incoming, check_records
from swdb.writing.texts import DocumentEncoder


class Unchanged(Enum):
    KEEP = "keep"

    def __repr__(self) -> str:
        return "<unchanged>"


KEEP: Final = Unchanged.KEEP


def update(
    maintenance: Maintenance,
    collection: OpenCollection,
    id: int | str,
    vector: Any,
    metadata: Any,
    text: Any,
) -> Incoming:
    """Rewrites one record. A new text is encoded before the lock is taken, as that can be slow."""
    encoder = DocumentEncoder(maintenance.store, collection)
    if vector is KEEP and isinstance(text, str) and collection.settings.encoder:
        (vector,) = encoder.encode([text])

    def edit(change: Change) -> Incoming:
        old = lookup.need(change.writer, collection, id)
        try:
            merged = old.metadata if metadata is KEEP else _merge(old.metadata, metadata)
        except InputError as error:
            raise InputError(f"record {brief(id)}: {error}; nothing was written") from None
        new_vector = old.vector if vector is KEEP else {} if vector is None else vector
        record = check_records(id, new_vector, merged, old.text if text is KEEP else text)
        storing.put(maintenance, encoder, record, True, change)
        return record

    return maintenance.apply(collection, edit)


def _merge(old: dict[str, Any] | None, given: object) -> dict[str, Any] | None:
    if (changes := payloads.plain(given)) is None:
        return None
    merged = (old or {}) | changes
    return {name: value for name, value in merged.items() if changes.get(name, True) is not None}
