"""Measures the recall of searches against exact search, and their latency."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from swdb.recall.calibration import TIE
from swdb.results import Hit
from swdb.search import running
from swdb.search.options import Request
from swdb.search.planning import make_plan
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader
from swdb.system.machine import cores
from swdb.vectors import Batch


def measure_recall(
    reader: Reader, collection: OpenCollection, queries: Batch, request: Request
) -> float:
    """Returns the request's recall against exact search, in one state of the collection."""
    view = collection.view(reader)

    def search(request: Request) -> list[list[Hit]]:
        plan = make_plan(reader, view, request)
        return running.search_batch(reader, collection, view, queries, plan, False, cores())

    return recall_of(search(request), search(replace(request, recall=1.0, params=None)))


def measure_latency(search: Callable[[Any], object], vectors: Sequence[Any]) -> float:
    """Returns the mean seconds of a search, after a first one has made its plan."""
    search(vectors[0])
    start = time.perf_counter()
    for vector in vectors:
        search(vector)
    return (time.perf_counter() - start) / len(vectors)


def recall_of(found: Sequence[Sequence[Hit]], exact: Sequence[Sequence[Hit]]) -> float:
    right = wanted = 0
    for hits, best in zip(found, exact, strict=True):
        if best:
            floor = best[-1].score - TIE * abs(best[-1].score)
            right += sum(hit.score >= floor for hit in hits)
            wanted += len(best)
    return right / wanted if wanted else 1.0
