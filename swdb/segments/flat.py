"""Builds a flat segment: complete lists, for exact search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from swdb.segments.lists import by_key, count_postings, make_directory, row_ranges
from swdb.segments.segment import Segment
from swdb.segments.work import Work, ranges
from swdb.storage.arrays import Array
from swdb_native import inversion, memory
from swdb_native.layout import SPAN_OFFSET, SPAN_SHIFT, WINDOW_ROWS, WINDOW_SHIFT


def build_flat(rows: Segment, vocabulary: int, work: Work) -> Segment:
    windows = [row_ranges(rows, *window) for window in ranges(rows.head.rows, WINDOW_ROWS)]
    counted = [count_postings(rows, x, vocabulary, Work()) for x in work.stage(0, 0.4).each(windows)]
    lengths = np.concatenate([counts for _, counts in counted])
    spans = np.empty(len(lengths), np.int64)
    lists = np.zeros(memory.lay_out(4 * lengths, len(lengths), 4, spans), np.uint8)
    starts, first = spans & SPAN_OFFSET, 0
    for pieces, (keys, _) in zip(work.stage(0.4, 1).each(windows), counted, strict=True):
        places = by_key(keys, starts[first : first + len(keys)], vocabulary)
        first += len(keys)
        for piece in pieces:
            inversion.fill_flat_lists(rows.address, *piece, places, lists)

    keys = np.concatenate([i << WINDOW_SHIFT | keys for i, (keys, _) in enumerate(counted)])
    arrays = {"directory": make_directory(keys, lengths << SPAN_SHIFT | starts), "lists": Array.of(lists)}
    return Segment(replace(rows.head, kind="flat"), {**rows.arrays, **arrays})
