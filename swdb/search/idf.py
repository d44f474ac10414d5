"""BM25's inverse document frequency, over a collection's live records."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from swdb.recall.calibration import bm25_idf
from swdb.segments.assembly import Ints
from swdb.segments.views import View, bitmap_address
from swdb_native.postings import directory
from swdb_native.rows.frequencies import DeletedTerms, count_by_scan


def idf(view: View, terms: Ints) -> NDArray[np.float64]:
    return bm25_idf(view.records, frequencies_of(view, terms))


def frequencies_of(view: View, terms: Ints) -> Ints:
    """Counts the live rows that have each term. A term that the view does not know counts 0."""
    found = np.zeros(len(terms), np.int64)
    present = (terms >= 0) & (terms < view.manifest.vocabulary)
    found[present] = _frequencies(view, terms[present])
    return found


def _frequencies(view: View, terms: Ints) -> Ints:
    """Takes the counts from each directory, less the deleted rows, and scans each buffer."""
    found = np.zeros(len(terms), np.int64)
    for segment_view in view.segments:
        segment, entry = segment_view.segment, segment_view.entry
        address, live = segment.address, bitmap_address(segment_view.live)
        if entry.kind == "buffer":
            segment.verify(("rows",))
            count_by_scan(address, entry.rows, live, terms, len(terms), found)
            continue
        segment.verify_unguarded(("impacts",))
        directory.add_frequencies(address, terms, len(terms), found)
        if live:
            segment.verify(("rows",))
            segment.deleted_terms = segment.deleted_terms or DeletedTerms(entry.rows)
            segment.deleted_terms.subtract(address, live, entry.stamp, terms, len(terms), found)
    return found
