"""Changes some parts of a stored record, and keeps the others."""

from __future__ import annotations

from enum import Enum
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.records import payloads
from swdb.records.columns import DenseColumn
from swdb.records.searchable import text_to_encode
from swdb.results import Record
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.vectors.dense import refuse_as_sparse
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
    encoder, settings = DocumentEncoder(maintenance.store, collection), collection.settings
    if settings.dense_size and dense is KEEP:
        refuse_as_sparse(vector, settings, "the vector")
    encodes_sparse = vector is KEEP and settings.encoder is not None
    encodes_dense = dense is KEEP and settings.dense_model is not None

    # The source is the same inside the write, unless another write has changed the record.
    encoded: dict[str | None, tuple[Any, Any]] = {}

    def encode(source: str | None) -> tuple[Any, Any]:
        """Returns the sparse and the dense vector of a text, in place of those not passed."""
        sparse = vector
        if encodes_sparse:
            sparse = None if source is None else encoder([source])[0]
        return sparse, encoder.dense([source])[0] if encodes_dense else dense

    def parts(old: Record) -> tuple[Any, Any, Any, Any]:
        """Returns the vector, metadata, text and dense vector that the old record is to have."""
        try:
            merged = old.metadata if metadata is KEEP else merge_metadata(old.metadata, metadata)
        except InputError as error:
            raise InputError(f"record {brief(id)}: {error}; nothing was written") from None
        new_text = old.text if text is KEEP else text
        new_vector, new_dense = vector, dense
        if isinstance(text, str) or _differ(encoder.searchable, old, merged):
            # A text of another type is refused later, when the whole record is checked.
            own = new_text if isinstance(new_text, str) else None
            if (source := text_to_encode(encoder.searchable, merged, own)) not in encoded:
                encoded[source] = encode(source)
            new_vector, new_dense = encoded[source]
        new_vector = old.vector if new_vector is KEEP else new_vector
        return new_vector, merged, new_text, old.dense if new_dense is KEEP else new_dense

    def edit(change: Change) -> Incoming:
        new = parts(lookup.need(change.writer, collection, id))
        record = check_records(id, *new[:3], dense=DenseColumn(new[3], settings))
        storing.put(maintenance, encoder, record, True, change)
        return record

    may_change_source = isinstance(text, str) or (encoder.searchable and metadata is not KEEP)
    if may_change_source and (encodes_sparse or encodes_dense):
        with maintenance.store.read() as reader:
            (before,) = lookup.get_many(reader, collection, [id])
        if before is not None:
            parts(before)
    return maintenance.apply(collection, edit)


def _differ(searchable: tuple[str, ...], old: Record, metadata: dict[str, Any] | None) -> bool:
    """Tells whether the new metadata changes the text of a searchable field."""
    before = text_to_encode(searchable, old.metadata, None)
    return before != text_to_encode(searchable, metadata, None)


def merge_metadata(old: dict[str, Any] | None, given: object) -> dict[str, Any] | None:
    if (changes := payloads.plain(given)) is None:
        return None
    merged = (old or {}) | changes
    return {name: value for name, value in merged.items() if changes.get(name, True) is not None}
