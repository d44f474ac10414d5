"""Searches with the vector of a stored record."""

from __future__ import annotations

from swdb.filters.matching import Selection
from swdb.results import Hit
from swdb.search import running
from swdb.search.options import DEFAULT_FUSION, Fusion
from swdb.search.planning import plan_for
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader


def neighbors(
    reader: Reader,
    collection: OpenCollection,
    id: int | str,
    k: int,
    where: Selection | None,
    recall: float,
    payload: bool,
) -> list[Hit]:
    view, record = collection.view(reader), lookup.need(reader, collection, id)
    plan = plan_for(reader, view, k + 1, where, recall, None)
    sides = (record.vector, None) if record.vector or record.dense is None else (None, record.dense)
    fusion = Fusion(DEFAULT_FUSION, None)
    hits = running.search_in_stages(reader, collection, view, sides, fusion, plan, payload)
    return [hit for hit in hits if hit.id != record.id][:k]
