"""Splits a record's score by term."""

from __future__ import annotations

import numpy as np

from swdb.results import Contribution
from swdb.search import running
from swdb.search.idf import frequencies_of
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader
from swdb_native.scoring.bm25 import Weighting, length_of


def explain(
    reader: Reader, collection: OpenCollection, given: object, id: int | str
) -> list[Contribution]:
    """Splits the score by term. The query's weights are rounded to float32, as in a search."""
    view = collection.view(reader)
    query = running.as_dict(given, view)
    record = lookup.need(reader, collection, id)
    terms = [term for term in query if term in record.vector]
    # Going through the shortest decimal for each float32 keeps 0.3 as 0.3.
    weights = [float(str(np.float32(query[term]))) for term in terms]
    if collection.settings.idf:
        idfs = map(frequencies_of(view).idf, collection.terms.numbers_of(reader, terms))
        weights = [idf * weight for idf, weight in zip(idfs, weights, strict=True)]
    stored = [record.vector[term] for term in terms]
    if weighting := view.manifest.weighting(view.records):
        (serial,) = collection.table.serials(reader, [id])
        assert serial is not None
        segment_view, row = view.locate(serial)
        length = length_of(segment_view.segment.row_at(row))
        stored = [Weighting(weighting).weight(count, length) for count in stored]
    parts = [
        Contribution(term, weight, own, weight * own)
        for term, weight, own in zip(terms, weights, stored, strict=True)
    ]
    return sorted(parts, key=lambda part: (-part.product, part.term))
