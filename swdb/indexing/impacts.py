"""Builds impact lists. A flat segment has them whole, and a wave segment may prune them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from swdb.indexing.inversion import Lists, invert, make_directory
from swdb.segments.assembly import Ints
from swdb.segments.segment import Segment
from swdb.storage.arrays import Array, aligned_bytes
from swdb.system.work import Work
from swdb_native.base.chunked import SLACK, make_spans
from swdb_native.impacts.lists import ImpactWriter


def build_flat(
    rows: Segment, vocabulary: int, work: Work, weighting: tuple[float, ...] = ()
) -> Segment:
    """Returns the rows as a flat segment. Rows of counts need BM25's `weighting`."""
    if weighting:
        rows = Segment(replace(rows.head, weighting=weighting), rows.arrays)
    lists = invert(rows, vocabulary, work.stage(0, 0.8))
    segment, _ = add_impacts(rows, lists, lists.lengths, work.stage(0.8, 1), lists.release)
    return Segment(replace(segment.head, kind="flat"), segment.arrays)


def _lay_out(rows: Segment, lists: Lists, kept: Ints, work: Work) -> tuple[Ints, int]:
    """Returns the offset of each impact list, and the size of them all."""
    writer = ImpactWriter(rows.address, lists.postings, lists.starts, kept)
    offsets, size = np.empty(len(kept), np.int64), 0
    for first, end in work.each(lists.pieces()):
        size = writer.lay_out(first, end, size, offsets)
    return offsets, size + SLACK


def add_impacts(
    rows: Segment, lists: Lists, kept: Ints, work: Work, done: Callable[[int, int], None]
) -> tuple[Segment, Ints]:
    """Returns the segment with impact lists and their directory, and the span of each list.

    `kept` says how many postings each list keeps. `done` is called with each range of lists as soon
    as that range is no longer needed.
    """
    offsets, size = _lay_out(rows, lists, kept, work.stage(0, 0.2))
    data = aligned_bytes(size)

    def write(piece: tuple[int, int]) -> None:
        ImpactWriter(rows.address, lists.postings, lists.starts, kept).write(*piece, offsets, data)
        done(*piece)

    work.stage(0.2, 1).share_out(lists.pieces(), lambda: write)
    spans = make_spans(lists.lengths, offsets)
    arrays = {"directory": make_directory(lists.keys, spans), "impacts": Array.of(data)}
    return Segment(replace(rows.head, impacts=int(kept.sum())), {**rows.arrays, **arrays}), spans
