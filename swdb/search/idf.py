"""BM25's inverse document frequency, over a collection's live records."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from swdb.recall.calibration import bm25_idf
from swdb.segments import bitmaps
from swdb.segments.assembly import Ints
from swdb.segments.views import Member, View
from swdb_native.impacts import directory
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
    for member in view.members:
        head = member.segment.head
        if head.kind != "buffer":
            member.segment.verify()
            directory.add_frequencies(member.segment.address, terms, len(terms), frequencies)
        if head.kind == "buffer" or member.live is not None:
            correction = _correction(member, view.manifest.vocabulary)
            # A segment has no term that is newer than itself, and the last place is always zero.
            frequencies += correction[np.minimum(terms, len(correction) - 1)]
    return frequencies


def _correction(member: Member, vocabulary: int) -> Ints:
    """For each term, its live rows less the rows that the segment's directory counts.

    It is worked out from the last one, so its cost follows the rows deleted since.
    """
    segment, head = member.segment, member.segment.head
    if segment.tally is not None:
        stamp, counted, correction = segment.tally
        if stamp == member.entry.stamp:
            return correction
        correction = correction.copy()
    else:
        counted = bitmaps.empty(head.rows) if head.kind == "buffer" else bitmaps.full(head.rows)
        correction = np.zeros(vocabulary + 1, np.int64)
    live = member.live_rows()
    for change, bitmap in ((1, live & ~counted), (-1, counted & ~live)):
        changed = bitmaps.members(bitmap)
        rows.tally(segment.address, changed, len(changed), change, correction)
    segment.tally = (member.entry.stamp, live, correction)
    return correction
