"""The lengths of a collection's dense vectors, which say how low an inner product can be."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swdb.indexing.codes import lengths_of
from swdb.segments import bitmaps
from swdb.segments.segment import Segment
from swdb.segments.views import SegmentView


class _Lengths(NamedTuple):
    of_rows: NDArray[np.float64]  # A row without a dense vector has -1.
    longest_row: int


def longest(segments: Iterable[SegmentView]) -> float:
    """Returns the length of the longest live dense vector, or 0 if there is none."""
    found = 0.0
    for segment_view in segments:
        lengths, row = _lengths(segment_view.segment)
        if segment_view.live is None or bitmaps.has(segment_view.live, row):
            found = max(found, float(lengths[row]))
        else:
            found = float(lengths[bitmaps.to_rows(segment_view.live)].max(initial=found))
    return found


def count(segments: Iterable[SegmentView]) -> int:
    """Returns the number of live dense vectors."""
    return sum(
        int((_lengths(x.segment).of_rows[bitmaps.to_rows(x.live_rows())] >= 0).sum())
        for x in segments
    )


def _lengths(segment: Segment) -> _Lengths:
    known: _Lengths | None = segment.lengths
    if known is None:
        if (stored := segment.arrays.get("lengths")) is not None:
            lengths = stored.read(np.float64)
        elif segment.head.kind == "buffer":
            lengths = lengths_of(segment)
        else:
            lengths = np.broadcast_to(-1.0, segment.head.rows)
        known = segment.lengths = _Lengths(lengths, int(lengths.argmax()))
    return known
