"""Takes a call of `add` or `upsert` from its arguments to its commit."""

from __future__ import annotations

from functools import partial

from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.records.columns import DenseColumn
from swdb.segments.views import OpenCollection
from swdb.vectors.dense import refuse_as_sparse
from swdb.writing import writes
from swdb.writing.incoming import Incoming, check_records
from swdb.writing.texts import DocumentEncoder


def store(
    maintenance: Maintenance,
    collection: OpenCollection,
    columns: tuple[object, object, object, object, object],
    *,
    overwrite: bool,
) -> Incoming:
    """Checks the ids, vectors, metadata, texts and dense vectors, and then locks and writes."""
    maintenance.store.check_open_for_writing()
    settings = collection.settings
    if settings.encodes_texts:  # Encoding is slow, and reads the database.
        maintenance.store.check_writable()
    if settings.dense_size and columns[4] is None:
        refuse_as_sparse(columns[1], settings, "the first vector")
    encoder = DocumentEncoder(maintenance.store, collection)
    dense = DenseColumn(columns[4], settings, encoder if settings.dense_model else None)
    records = check_records(*columns[:4], encoder if settings.encoder else None, dense)
    maintenance.apply(collection, partial(put, maintenance, encoder, records, overwrite))
    return records


def put(
    maintenance: Maintenance,
    encoder: DocumentEncoder,
    records: Incoming,
    overwrite: bool,
    change: Change,
) -> None:
    """Writes checked records, and does the merging that is not left to the background."""
    number = change.collection.number
    change.in_burst = maintenance.background and maintenance.is_burst(number, len(records.ids))
    encoder.record(change.writer)
    writes.put(change, records, overwrite=overwrite)
    if maintenance.background:
        change.merge_small_segments(patient=maintenance.is_established(number))
