"""Calibrates a collection's wave segments again, on the app's own queries."""

from __future__ import annotations

import random
from functools import partial
from typing import Any, Final

from swdb.errors import InputError
from swdb.merging.building import numbered
from swdb.merging.changes import Change, apply
from swdb.merging.maintenance import Maintenance
from swdb.merging.optimizing import alone
from swdb.recall.calibration import Calibration
from swdb.segments.views import OpenCollection
from swdb.storage import queries
from swdb.storage.store import Store
from swdb.system.work import Work
from swdb.vectors import Batch

# With fewer queries, calibrating on a segment's own rows does better. More queries would only slow
# each merge down.
_FEWEST_QUERIES: Final = 50
_MOST_QUERIES: Final = 2_000


def tune(maintenance: Maintenance, collection: OpenCollection, batch: Batch, k: int) -> None:
    given = [query for query in batch.dicts() if query]
    if len(given) < _FEWEST_QUERIES:
        raise InputError(
            f"tuning needs at least {_FEWEST_QUERIES} queries with terms, not {len(given)}"
        )
    # No merge may run meanwhile, or it would end with a segment that was not tuned.
    alone(maintenance, collection, partial(_tune, maintenance.store, collection, given, k))


def _tune(
    store: Store, collection: OpenCollection, given: list[dict[Any, float]], k: int, work: Work
) -> None:
    # The queries are shuffled, because a large k is measured with only the first few.
    chosen = random.Random(0).sample(given, min(len(given), _MOST_QUERIES))
    heads = {}
    with store.read(latest=True) as reader:
        view = collection.view(reader)
        vectors = numbered(reader, collection, view.manifest, chosen)
        if view.records and len(vectors) < _FEWEST_QUERIES:
            raise InputError(
                f"tuning needs at least {_FEWEST_QUERIES} queries that share a term with the "
                f"collection, and only {len(vectors)} do"
            )
        for segment_view in view.segments:
            if segment_view.entry.kind == "wave" and vectors:
                segment_view.segment.verify()
                calibration = Calibration(segment_view.segment, view.manifest, vectors, k)
                calibration.find_truths(segment_view.segment, work)
                heads[segment_view.entry.number] = calibration.fit(segment_view.segment, work).head

    def edit(change: Change) -> None:
        queries.put(change.writer, collection.number, chosen)
        for number in heads.keys() & change.segments.keys():
            change.revise(number, heads[number])

    apply(store, collection, edit)
