"""Checks that a collection's ids, rows, payloads, terms and counts agree with each other."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from swdb.errors import brief
from swdb.filters.field_keys import record_keys
from swdb.filters.long_keys import cut, cut_all
from swdb.segments import bitmaps
from swdb.segments.views import OpenCollection, SegmentView, View
from swdb.storage import keys, manifest, queries
from swdb.storage.records import Listing
from swdb.storage.transactions import Reader
from swdb_native.rows import fields, rows
from swdb_native.scoring.bm25 import length_of


def flaws_of_records(reader: Reader, collection: OpenCollection, view: View) -> Iterator[str]:
    listings, payloads = set(collection.table.listings(reader)), 0
    serials = {listing.serial for listing in listings}
    if len(serials) < len(listings) or any(x >= view.manifest.next_serial for x in serials):
        yield "some records do not have serials of their own"
    length = 0
    for segment_view in view.segments:
        indexed = _digests_of_fields(segment_view)
        for row in bitmaps.to_rows(segment_view.live_rows()).tolist():
            address, metadata = rows.row_at(segment_view.segment.address, row), None
            listing = listing_of(address)
            length += length_of(address) if view.manifest.settings.bm25 else 0
            if listing not in listings:
                yield f"record {brief(listing.id)} is not where its id leads"
            listings.discard(listing)
            if rows.has_payload(address):
                metadata, _ = collection.table.payload(reader, rows.serial_of(address))
                payloads += 1
            if sum(map(hash, cut_all(record_keys(rows.id_of(address), metadata)))) != indexed[row]:
                yield f"record {brief(listing.id)} disagrees with the field index"
    yield from (f"record {brief(listing.id)} has no row" for listing in listings)
    if collection.table.count_payloads(reader) != (payloads, view.manifest.payload_bytes):
        yield "the stored metadata and texts are not those that are counted"
    if length != view.manifest.total_length:
        yield "the lengths of its records do not add up to the stored total"
    yield from _flaws_of_rest(reader, collection, view)


def listing_of(row: int) -> Listing:
    """Returns the entry that the table of ids must have for a live row."""
    return Listing(rows.id_of(row), rows.serial_of(row), rows.signature_of(row))


def _digests_of_fields(segment_view: SegmentView) -> list[int]:
    """Returns the sum of the hashes of each row's field keys."""
    sums = [0] * segment_view.entry.rows
    owners = segment_view.segment.arrays["key_rows"].read(np.uint32).tolist()
    for row, key in zip(owners, fields.all_keys(segment_view.segment.address), strict=True):
        sums[row] += hash(cut(key))
    return sums


def _flaws_of_rest(reader: Reader, collection: OpenCollection, view: View) -> Iterator[str]:
    described = view.manifest
    by_term, by_number = collection.terms.halves(reader)
    kinds = {type(term).__name__ for term in by_term.values()}
    if by_term != by_number or list(by_number) != list(range(described.vocabulary)):
        yield "the dictionary of terms disagrees with itself or with its count"
    elif not kinds <= {described.term_kind}:
        yield "the dictionary has terms of the wrong kind"
    if manifest.recover(reader, described.number) != (described.name, described.settings):
        yield "the copy of its name or its settings is wrong"
    queries.get(reader, described.number)
    numbers = (described.staged, *(entry.number for entry in described.segments))
    owned = tuple(keys.segment(described.number, number) for number in numbers)
    stored = reader.keys(keys.collection(described.number) + keys.SEGMENTS)
    if not all(key.startswith(owned) for key in stored):
        yield "there are values that belong to no segment"
