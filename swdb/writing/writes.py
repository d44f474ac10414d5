"""Adds, replaces and deletes records, as part of a `Change`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Final

import numpy as np

from swdb.errors import DuplicateIdError, InputError, brief
from swdb.merging import policy
from swdb.merging.changes import Change
from swdb.segments.assembly import Ints
from swdb.segments.views import SegmentView
from swdb.storage.manifest import Manifest
from swdb.storage.terms import MOST_TERMS, UNKNOWN
from swdb.vectors import Batch
from swdb.writing.encoding import DistinctTerms, encode
from swdb.writing.incoming import Incoming
from swdb_native.rows import rows
from swdb_native.scoring.bm25 import total_length

# A large batch becomes several segments, so that its working arrays stay small.
_PIECE_ENTRIES: Final = 1 << 25


def put(
    change: Change, records: Incoming, *, overwrite: bool, serials: list[int] | None = None
) -> None:
    """A copy of a collection passes the records' `serials`, and sets `next_serial` itself."""
    records = _without_repeats(records, overwrite)
    if clash := term_kind_clash(records.vectors, change.manifest):
        raise InputError(f"record {brief(records.ids[clash[0]])}: {clash[1]}; nothing was written")
    table, writer = change.collection.table, change.writer
    id_keys = table.keys_of(records.ids)
    known = table.serials_at(writer, id_keys)
    is_new = known.count(None) == len(known)
    stored = [] if is_new else [serial for serial in known if serial is not None]
    if stored and not overwrite:
        id = records.ids[known.index(stored[0])]
        raise DuplicateIdError(
            f"record {brief(id)} exists; use upsert to replace it; nothing was written"
        )
    _delete_rows(change, map(change.view.locate, stored), forget_ids=False)

    first = change.manifest.next_serial
    serials = serials or list(range(first, first + len(known)))
    if not is_new:
        fresh = iter(serials)
        serials = [next(fresh) if serial is None else serial for serial in known]
    change.manifest = change.manifest._replace(
        next_serial=first + len(known) - len(stored),
        payload_bytes=change.manifest.payload_bytes + sum(map(len, records.payloads or ())),
        term_kind=change.manifest.term_kind or records.vectors.kind,
    )
    _append(change, records, id_keys, np.array(serials, np.int64))


def term_kind_clash(vectors: Batch, manifest: Manifest) -> tuple[int, str] | None:
    """If the terms are of the wrong type, returns the first row that has one, and a message."""
    if not vectors.kind or manifest.term_kind in (None, vectors.kind):
        return None
    term = int(vectors.terms[0])
    return int(vectors.starts.searchsorted(0, side="right")) - 1, (
        f"collection {manifest.name!r} has {manifest.term_kind} terms, "
        f"so it cannot take the term {brief(vectors.names[term] if vectors.names else term)}"
    )


def _without_repeats(records: Incoming, overwrite: bool) -> Incoming:
    if len(set(records.ids)) == len(records.ids):
        return records
    last = {id: row for row, id in enumerate(records.ids)}
    if overwrite:
        return records.take(list(last.values()))
    id = next(id for row, id in enumerate(records.ids) if last[id] != row)
    raise DuplicateIdError(f"record {brief(id)} is given twice; nothing was written")


def _append(change: Change, records: Incoming, id_keys: list[bytes], serials: Ints) -> None:
    starts, precision = records.vectors.starts, change.manifest.settings.precision
    most_rows = policy.MOST_ROWS // 2
    if records.dense:
        most_rows = min(most_rows, _PIECE_ENTRIES // change.manifest.settings.dense_size)
    first = 0
    while first < len(serials):
        fitting = int(starts.searchsorted(starts[first] + _PIECE_ENTRIES, side="right")) - 1
        end = min(fitting, first + most_rows)
        piece = records if end - first == len(serials) else records.slice(first, end)
        numbers = _number_terms(change, piece.vectors)
        material, signatures = encode(piece, numbers, serials[first:end], precision)
        _add_lengths(change, material.rows.addresses, 1)
        rest = piece, id_keys[first:end], material.serials, signatures
        change.append(material, partial(_put_ids_and_payloads, change, *rest))
        first = end


def _put_ids_and_payloads(
    change: Change, records: Incoming, id_keys: list[bytes], serials: Ints, signatures: Any
) -> None:
    table = change.collection.table
    table.put_ids(change.writer, (records.ids, id_keys), serials, signatures)
    if records.payloads:
        table.put_payloads(change.writer, serials.tolist(), records.payloads)


def _add_lengths(change: Change, addresses: Sequence[int] | Ints, sign: int) -> None:
    """Keeps the total length up to date as these rows come or go, if they hold counts."""
    if change.manifest.settings.bm25 is not None:
        length = total_length(np.asarray(addresses, np.int64), len(addresses))
        total = change.manifest.total_length + sign * length
        change.manifest = change.manifest._replace(total_length=total)


def _number_terms(change: Change, vectors: Batch) -> Ints:
    """Returns the number of each term in a batch, and adds new terms to the dictionary."""
    if distinct := len(vectors) == 1:
        # For one record, whose terms are usually all known, NumPy's calls would cost more.
        given: list[Any] = vectors.terms.tolist()
        listed = given if vectors.names is None else [vectors.names[i] for i in given]
        known = change.collection.terms.numbers_of(change.writer, listed)
        if UNKNOWN not in known:
            return np.array(known, np.int64)
    if vectors.names is not None:
        return _look_up(change, DistinctTerms(vectors.terms, vectors.names, distinct=distinct))
    numbers = change.collection.terms.cached_ints(vectors.terms)
    if len(missing := np.flatnonzero(numbers == UNKNOWN)):
        terms = DistinctTerms(vectors.terms[missing], None, distinct=distinct)
        numbers[missing] = _look_up(change, terms)
    return numbers


def _look_up(change: Change, terms: DistinctTerms) -> Ints:
    dictionary, first = change.collection.terms, change.manifest.vocabulary
    numbers = np.full(len(terms.counts), UNKNOWN)
    if first:
        numbers = terms.numbers(change.writer, dictionary)
    new = np.flatnonzero(numbers == UNKNOWN)
    if len(new):
        if first + len(new) > MOST_TERMS:
            raise InputError("a collection has room for 2**31 distinct terms; nothing was written")
        # Common terms get low numbers, so the part of a query's tables that is read stays small.
        new = new[(-terms.counts[new]).argsort(kind="stable")]
        numbers[new] = np.arange(first, first + len(new))
        dictionary.add(change.writer, terms.listed(new), first)
        change.manifest = change.manifest._replace(vocabulary=first + len(new))
    return terms.spread(numbers)


def delete(change: Change, places: Iterable[tuple[SegmentView, int]]) -> int:
    """Deletes the records of these live and distinct rows. Returns how many."""
    return _delete_rows(change, places, forget_ids=True)


def _delete_rows(
    change: Change, places: Iterable[tuple[SegmentView, int]], *, forget_ids: bool
) -> int:
    table, writer = change.collection.table, change.writer
    by_segment: dict[int, list[int]] = {}
    freed, addresses = 0, []
    for segment_view, row in places:
        by_segment.setdefault(segment_view.entry.number, []).append(row)
        address = segment_view.segment.row_at(row)
        addresses.append(address)
        if rows.has_payload(address):
            freed += table.delete_payload(writer, rows.serial_of(address))
        if forget_ids:
            table.delete_id(writer, rows.id_of(address))
    _add_lengths(change, addresses, -1)
    for number, dead in by_segment.items():
        change.delete_rows(number, np.array(dead, np.int64))
    if freed:
        change.manifest = change.manifest._replace(
            payload_bytes=change.manifest.payload_bytes - freed
        )
    return sum(map(len, by_segment.values()))
