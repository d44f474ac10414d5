"""Verifies that a collection's ids, rows, payloads, terms and counts agree with one another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from swdb.errors import CorruptionError, brief
from swdb.segments import bitmaps
from swdb.segments.views import Member, Source, View
from swdb.storage import keys
from swdb.storage.transactions import Reader
from swdb_native import layout, rows


def check_collection(reader: Reader, source: Source) -> list[str]:
    problems: list[str] = []
    try:
        view = source.view(reader)
        for member in view.members:
            problems += _check_segment(member)
        problems += _check_records(reader, source, view)
        problems += _check_keys(reader, view)
    except CorruptionError as error:
        problems.append(str(error))
    return [f"collection {source.name!r}: {problem}" for problem in problems]


def _check_segment(member: Member) -> Iterator[str]:
    entry, head = member.entry, member.segment.head
    if (entry.kind, entry.rows, entry.entries) != (head.kind, head.rows, head.entries):
        yield "the manifest and a segment's head disagree"
    if bitmaps.count(member.live_rows()) != entry.live:
        yield "a segment's bitmap and its count of deleted rows disagree"
    if (np.diff(member.segment.arrays["serials"].read(np.int64)) <= 0).any():
        yield "a segment's rows are not in the order of their serials"
    if rows.survey(member.segment.address) != (head.entries, head.largest, head.signed):
        yield "a segment's head does not describe its rows"


def _check_records(reader: Reader, source: Source, view: View) -> Iterator[str]:
    payloads = 0
    for member in view.members:
        serials = member.segment.arrays["serials"].read(np.int64)
        for row in bitmaps.members(member.live_rows()).tolist():
            address = rows.row_at(member.segment.address, row)
            id, serial = rows.id_of(address), rows.serial_of(address)
            if source.table.serials(reader, [id]) != [serial] or serial != serials[row]:
                yield f"record {brief(id)} is not where its id leads"
            elif view.locate(serial) != (member, row) or serial >= view.manifest.next_serial:
                yield f"record {brief(id)} does not have a serial of its own"
            if rows.flags_of(address) & layout.ROW_PAYLOAD:
                source.table.payload(reader, serial)
                payloads += 1
    if source.table.counts(reader) != (view.records, payloads):
        yield "there are ids or payloads that belong to no record"


def _check_keys(reader: Reader, view: View) -> Iterator[str]:
    described, prefix = view.manifest, keys.collection(view.manifest.number)
    if {len(reader.keys(prefix + kind)) for kind in (b"t", b"n")} != {described.vocabulary}:
        yield "the dictionary and its count of terms disagree"
    numbers = (described.staged, *(entry.number for entry in described.segments))
    owned = tuple(keys.segment(described.number, number) for number in numbers)
    if not all(key.startswith(owned) for key in reader.keys(prefix + b"s")):
        yield "there are values that belong to no segment"
