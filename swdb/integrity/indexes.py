"""Checks one segment: the sizes of its arrays, its rows, and the indexes built from them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Final

import numpy as np

from swdb.indexing.codes import has_true_codes
from swdb.indexing.inversion import invert
from swdb.segments import bitmaps
from swdb.segments.segment import Segment
from swdb.segments.views import SegmentView
from swdb.storage.manifest import Manifest, Settings
from swdb.system.work import Work, ranges
from swdb_native.base import chunked, memory
from swdb_native.impacts import lists as impact_lists
from swdb_native.postings import directory
from swdb_native.postings.checklist import Checklist
from swdb_native.rows import fields, rows
from swdb_native.wave import graph, part_audit, sketches

# This many rows are tested in one native call, which holds the GIL.
_PIECE_ROWS: Final = 8192


def flaws_of_segment(segment_view: SegmentView, described: Manifest) -> Iterator[str]:
    vocabulary = described.vocabulary
    entry, segment, head = segment_view.entry, segment_view.segment, segment_view.segment.head
    segment.verify()
    if (entry.kind, entry.rows, entry.entries) != (head.kind, head.rows, head.entries):
        yield "the manifest and a segment's head disagree"
    elif bitmaps.count(segment_view.live_rows() & bitmaps.full(entry.rows)) != entry.live:
        yield "a segment's bitmap and its count of deleted rows disagree"
    # The later tests follow offsets that the earlier ones have bounded.
    if not _sizes_agree(segment):
        yield "a segment's head does not describe its arrays"
    elif not _rows_are_sound(segment, vocabulary):
        yield "a segment's rows are malformed, or are not what its head says"
    elif not _dense_vectors_are_sound(segment, described.settings):
        yield "a segment has a dense vector of the wrong size, or with the wrong norm"
    else:
        for structure in _wrong_structures(segment, vocabulary):
            yield f"a segment's rows disagree with its {structure}"
        if not has_true_codes(segment, described.settings):
            yield "a segment's dense vectors disagree with their codes"
    if not all(array.has_true_checksums() for array in segment.arrays.values()):
        yield "a segment's head does not have the checksums of its pages"


def _sizes_agree(segment: Segment) -> bool:
    head, sizes = segment.head, {name: array.size for name, array in segment.arrays.items()}
    needed = {"row_data", "key_data", "key_rows"}
    needed |= {"directory", "impacts"} if head.kind != "buffer" else set()
    needed |= {"lists", "parts", "sketches"} if head.postings else set()
    expected = {
        "row_spans": 8 * head.rows,
        "serials": 8 * head.rows,
        "key_spans": 2 * sizes.get("key_rows", 0),
        "sketches": sketches.SKETCH_BYTES * head.has_sketches * head.rows,
        "graph": head.degree and graph.size_in_bytes(head.rows * head.degree, segment.row_bits),
    }
    return needed <= sizes.keys() and all(sizes.get(x, 0) == n for x, n in expected.items())


def _rows_are_sound(segment: Segment, vocabulary: int) -> bool:
    head, data, spans = segment.head, segment.arrays["row_data"], segment.arrays["row_spans"]
    pieces = ranges(head.rows, _PIECE_ROWS)
    return (
        all(rows.are_sound(segment.address, *x, vocabulary) for x in pieces)
        and bool((np.diff(segment.arrays["serials"].read(np.int64)) > 0).all())
        and rows.statistics(data.table, spans.table, head.rows)
        == (head.entries, head.largest, head.signed)
    )


def _dense_vectors_are_sound(segment: Segment, settings: Settings) -> bool:
    return all(
        rows.are_dense_sound(segment.address, *x, settings.dense_size, settings.metric == "dot")
        for x in ranges(segment.head.rows, _PIECE_ROWS)
    )


def _wrong_structures(segment: Segment, vocabulary: int) -> Iterator[str]:
    head, pieces = segment.head, ranges(segment.head.rows, _PIECE_ROWS)
    if not fields.is_sound(segment.address):
        yield "field index"
    if head.degree and not all(graph.is_sound(segment.address, *x) for x in pieces):
        yield "graph"
    if head.has_sketches and not all(sketches.are_sound(segment.address, *x) for x in pieces):
        yield "sketches"
    elif head.kind != "buffer" and (structure := _wrong_lists(segment, vocabulary)):
        yield structure


def _wrong_lists(segment: Segment, vocabulary: int) -> str:
    """Inverts the rows again, and returns the first structure that disagrees, if any does."""
    lists, address = invert(segment, vocabulary, Work()), segment.address
    if not directory.is_sound(address, len(lists.keys)):
        return "directory"
    expected = Checklist(segment.head.rows)
    starts = (memory.address_of(lists.postings) + 8 * lists.starts[:-1]).tolist()
    for key, start, count in zip(lists.keys.tolist(), starts, lists.lengths.tolist(), strict=True):
        span = directory.impacts_of(address, key)
        if chunked.span_size(span) != count:
            return "directory"
        expected.load(start, count)
        if not impact_lists.is_sound(address, span, expected):
            return "impact lists"
        expected.load(start, count)
        if segment.head.postings and (structure := part_audit.flaw(address, key, expected)):
            return structure
    return ""
