"""Splits a record's score by term."""

from __future__ import annotations

import numpy as np

from swdb.results import Contribution
from swdb.search import running
from swdb.search.idf import idf
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader


def explain(
    reader: Reader, collection: OpenCollection, given: object, id: int | str
) -> list[Contribution]:
    """Splits the score by term. The query's weights are rounded to float32, as in a search."""
    query = running.as_dict(given, collection.view(reader))
    record = lookup.need(reader, collection, id)
    terms = [term for term in query if term in record.vector]
    # Going through the shortest decimal for each float32 keeps 0.3 as 0.3.
    weights = [float(str(np.float32(query[term]))) for term in terms]
    if collection.settings.idf:
        numbers = np.array(collection.terms.numbers_of(reader, terms), np.int64)
        weights = (idf(collection.view(reader), numbers) * weights).tolist()
    parts = [
        Contribution(term, weight, record.vector[term], weight * record.vector[term])
        for term, weight in zip(terms, weights, strict=True)
    ]
    return sorted(parts, key=lambda part: (-part.product, part.term))
