"""The invariants within one segment: its arrays' sizes, its rows, and what derives from them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Final

import numpy as np

from swdb.indexing.inversion import invert
from swdb.segments import bitmaps
from swdb.segments.segment import Segment
from swdb.segments.views import SegmentView
from swdb.system.work import Work, ranges
from swdb_native.base import layout, memory
from swdb_native.rows import fields, rows
from swdb_native.search import audit

# The rows that are tested in one call, which holds the GIL.
_PIECE_ROWS: Final = 8192


def flaws_of_segment(segment_view: SegmentView, vocabulary: int) -> Iterator[str]:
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
    else:
        for structure in _wrong_structures(segment, vocabulary):
            yield f"a segment's rows disagree with its {structure}"


def _sizes_agree(segment: Segment) -> bool:
    head, sizes = segment.head, {name: array.size for name, array in segment.arrays.items()}
    needed = {"row_data", "key_data", "key_rows"}
    needed |= {"directory", "impacts"} if head.kind != "buffer" else set()
    needed |= {"lists", "parts", "sketches"} if head.postings else set()
    expected = {
        "row_spans": 8 * head.rows,
        "serials": 8 * head.rows,
        "key_spans": 2 * sizes["key_rows"],
        "sketches": layout.SKETCH_BYTES * head.depth * head.rows,
        "graph": head.degree and (head.rows * head.degree * segment.width + 127) // 64 * 8,
    }
    return needed <= sizes.keys() and all(sizes.get(x, 0) == n for x, n in expected.items())


def _rows_are_sound(segment: Segment, vocabulary: int) -> bool:
    head, data, spans = segment.head, segment.arrays["row_data"], segment.arrays["row_spans"]
    pieces = ranges(head.rows, _PIECE_ROWS)
    return (
        all(audit.rows_are_sound(segment.address, *x, data.size, vocabulary) for x in pieces)
        and bool((np.diff(segment.arrays["serials"].read(np.int64)) > 0).all())
        and rows.survey(data.table, spans.table, head.rows)
        == (head.entries, head.largest, head.signed)
    )


def _wrong_structures(segment: Segment, vocabulary: int) -> Iterator[str]:
    head, pieces = segment.head, ranges(segment.head.rows, _PIECE_ROWS)
    if not _fields_are_sound(segment):
        yield "field index"
    if head.degree and not all(audit.graph_is_sound(segment.address, *x) for x in pieces):
        yield "graph"
    if head.depth and not all(audit.sketches_are_sound(segment.address, *x) for x in pieces):
        yield "sketches"
    elif head.kind != "buffer" and (structure := _wrong_lists(segment, vocabulary)):
        yield structure


def _fields_are_sound(segment: Segment) -> bool:
    spans = segment.arrays["key_spans"].read(np.uint64)
    starts, sizes = spans & layout.SPAN_OFFSET, spans >> layout.SPAN_SHIFT
    return bool(
        (starts + sizes <= segment.arrays["key_data"].size).all()
        and (starts % layout.CHUNK_BYTES + sizes <= layout.CHUNK_BYTES).all()
        and (segment.arrays["key_rows"].read(np.uint32) < segment.head.rows).all()
        and all(a <= b for a, b in pairwise(fields.all_keys(segment.address)))
    )


def _wrong_lists(segment: Segment, vocabulary: int) -> str:
    lists, sizes = (
        invert(segment, vocabulary, Work()),
        {x: y.size for x, y in segment.arrays.items()},
    )
    slot_keys = segment.arrays["directory"].read(np.uint32)[::4]
    if slot_keys.all() or not np.array_equal(np.sort(slot_keys[slot_keys > 0]), lists.keys + 1):
        return "directory"
    parts = sizes.get("parts", 0) // layout.PART_BYTES
    auditor = audit.ListAudit(segment.address, sizes["impacts"], sizes.get("lists", 0), parts)
    starts = (memory.address_of(lists.postings) + 8 * lists.starts[:-1]).tolist()
    flaws = map(auditor.flaw, lists.keys.tolist(), starts, lists.lengths.tolist())
    return next(filter(None, flaws), "")
