"""Builds a flat segment: complete lists, for exact search."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from swdb.segments.lists import count_postings, make_directory, row_ranges
from swdb.segments.segment import Segment
from swdb.segments.work import Work, ranges
from swdb.storage.arrays import Array
from swdb_native import inversion, memory
from swdb_native.layout import SPAN_OFFSET, WINDOW_ROWS, WINDOW_SHIFT


def build_flat(rows: Segment, vocabulary: int, work: Work) -> Segment:
    windows = ranges(rows.head.rows, WINDOW_ROWS)
    keys, lengths = [], []
    for window, (first, end) in enumerate(work.stage(0, 0.4).each(windows)):
        found, counts = count_postings(rows, row_ranges(rows, first, end), vocabulary, Work())
        keys.append(window << WINDOW_SHIFT | found)
        lengths.append(counts)

    sizes = 4 * np.concatenate(lengths)
    spans = np.empty(len(sizes), np.int64)
    lists = np.zeros(memory.lay_out(sizes, len(sizes), 4, spans), np.uint8)
    directory = make_directory(np.concatenate(keys), spans & SPAN_OFFSET)
    parts = {**rows.arrays, "directory": directory, "lists": Array.of(lists)}
    flat = Segment(replace(rows.head, kind="flat"), parts)
    for first, end in work.stage(0.4, 1).each(row_ranges(rows)):
        inversion.fill_flat_lists(flat.address, first, end, lists)
    return flat
