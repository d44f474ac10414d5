"""Changes some parts of a stored record, and keeps the others."""

from __future__ import annotations

from enum import Enum
from typing import Any, Final

from swdb.encoders.fingerprints import Vector
from swdb.errors import InputError, brief
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.records import payloads
from swdb.records.columns import DenseColumn
from swdb.records.searchable import text_to_encode
from swdb.results import Record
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
    dense: Any,
) -> Incoming:
    """Rewrites one record. It is encoded before the lock is taken, as that can be slow."""
    encoder = DocumentEncoder(maintenance.store, collection)
    is_encoded = vector is KEEP and collection.settings.encoder is not None
    encoded: dict[str, Vector] = {}

    def parts(old: Record) -> tuple[Any, Any, Any]:
        """Returns the vector, the metadata and the text that the old record is to have."""
        try:
            merged = old.metadata if metadata is KEEP else _merge(old.metadata, metadata)
        except InputError as error:
            raise InputError(f"record {brief(id)}: {error}; nothing was written") from None
        new_text = old.text if text is KEEP else text
        if is_encoded and (isinstance(text, str) or _differ(encoder.searchable, old, merged)):
            # A text of another type is refused later, when the whole record is checked.
            own = new_text if isinstance(new_text, str) else None
            if (source := text_to_encode(encoder.searchable, merged, own)) is None:
                return {}, merged, new_text
            if source not in encoded:  # Another write may have changed the record meanwhile.
                (encoded[source],) = encoder([source])
            return encoded[source], merged, new_text
        return old.vector if vector is KEEP else {} if vector is None else vector, merged, new_text

    def edit(change: Change) -> Incoming:
        old = lookup.need(change.writer, collection, id)
        column = DenseColumn(old.dense if dense is KEEP else dense, collection.settings)
        record = check_records(id, *parts(old), dense=column)
        storing.put(maintenance, encoder, record, True, change)
        return record

    if is_encoded and (isinstance(text, str) or (encoder.searchable and metadata is not KEEP)):
        with maintenance.store.read() as reader:
            (before,) = lookup.get_many(reader, collection, [id])
        if before is not None:
            parts(before)
    return maintenance.apply(collection, edit)


def _differ(searchable: tuple[str, ...], old: Record, metadata: dict[str, Any] | None) -> bool:
    """Tells whether the new metadata changes the text of a searchable field."""
    before = text_to_encode(searchable, old.metadata, None)
    return before != text_to_encode(searchable, metadata, None)


def _merge(old: dict[str, Any] | None, given: object) -> dict[str, Any] | None:
    if (changes := payloads.plain(given)) is None:
        return None
    merged = (old or {}) | changes
    return {name: value for name, value in merged.items() if changes.get(name, True) is not None}
