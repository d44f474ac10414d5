"""BM25's inverse document frequency, over a collection's live records."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from swdb.recall.calibration import bm25_idf
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.views import SegmentView, View
from swdb_native.postings import directory
from swdb_native.rows import rows


def idf(view: View, terms: Ints) -> NDArray[np.float64]:
    return bm25_idf(view.records, frequencies_of(view, terms))


def frequencies_of(view: View, terms: Ints) -> Ints:
    """The live rows that have each term, whose number may be unknown or newer than the view."""
    found = np.zeros(len(terms), np.int64)
    present = (terms >= 0) & (terms < view.manifest.vocabulary)
    found[present] = _frequencies(view, terms[present])
    return found


def _frequencies(view: View, terms: Ints) -> Ints:
    frequencies = np.zeros(len(terms), np.int64)
    for segment_view in view.segments:
        head = segment_view.segment.head
        if head.kind != "buffer":
            segment_view.segment.verify()
            directory.add_frequencies(segment_view.segment.address, terms, len(terms), frequencies)
        if head.kind == "buffer" or segment_view.live is not None:
            correction = _correction(segment_view, view.manifest.vocabulary)
            # A segment has no term that is newer than itself, and the last place is always zero.
            frequencies += correction[np.minimum(terms, len(correction) - 1)]
    return frequencies


def _correction(segment_view: SegmentView, vocabulary: int) -> Ints:
    """For each term, its live rows less the rows that the segment's directory counts.

    It is worked out from the last one, so its cost follows the rows deleted since.
    """
    segment, head = segment_view.segment, segment_view.segment.head
    if segment.tally is not None:
        stamp, counted, correction = segment.tally
        if stamp == segment_view.entry.stamp:
            return correction
        correction = correction.copy()
    else:
        counted = bitmaps.empty(head.rows) if head.kind == "buffer" else bitmaps.full(head.rows)
        correction = np.zeros(vocabulary + 1, np.int64)
    live = segment_view.live_rows()
    for change, bitmap in ((1, live & ~counted), (-1, counted & ~live)):
        changed = bitmaps.members(bitmap)
        rows.tally(segment.address, changed, len(changed), change, correction)
    segment.tally = (segment_view.entry.stamp, live, correction)
    return correction
