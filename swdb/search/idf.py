"""The document frequencies of a collection's live records, from which BM25's IDF follows."""

from __future__ import annotations

from swdb.segments.views import View, bitmap_address
from swdb_native.postings.frequencies import Corrections, Frequencies


def frequencies_of(view: View) -> Frequencies:
    """Returns the view's frequencies, after verifying all that they will read."""
    frequencies = Frequencies(view.records, view.manifest.vocabulary, view.segments)
    for segment_view in view.segments:
        segment, entry, live = segment_view.segment, segment_view.entry, segment_view.live
        if entry.kind != "buffer":
            segment.verify_unguarded(("impacts",))
            frequencies.add_directory(segment.address)
        if entry.kind == "buffer" or live is not None:
            segment.verify(("rows",))
            kept = segment.corrections = segment.corrections or Corrections(segment.address)
            frequencies.add_corrections(kept, segment.address, bitmap_address(live), entry.stamp)
    return frequencies
