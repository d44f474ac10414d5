"""Takes queries to the native searcher, one at a time or in batches."""

from __future__ import annotations

from functools import partial
from typing import Any, Final

import numpy as np

from swdb.results import Hit
from swdb.search.idf import idf
from swdb.segments.encoding import DistinctTerms
from swdb.segments.views import Source, View
from swdb.segments.work import Work, ranges
from swdb.segments.writes import check_term_kind
from swdb.storage.transactions import Reader
from swdb.vectors import Batch, one_vector
from swdb_native import memory
from swdb_native.searcher import Plan, Searcher, make_hits
from swdb_native.top import HIT_BYTES

_KINDS: Final = {"int": int, "str": str, None: None}
# Queries that a thread takes at a time. Fewer share the work better; more wait less for the GIL.
_PIECE: Final = 16

# Searchers that are not in use. A list's `pop` and `append` are atomic.
_idle: Final[list[Searcher]] = []


def search(
    reader: Reader, source: Source, view: View, query: Any, plan: Plan, payload: bool
) -> list[Hit]:
    if source.settings.idf:
        return search_batch(reader, source, view, one_vector(query, "the query"), plan, payload, 1)[
            0
        ]
    try:
        searcher = _idle.pop()
    except IndexError:
        searcher = Searcher()
    terms, kind = source.terms, _KINDS[view.manifest.term_kind]
    look_up = partial(terms.query_number, reader)
    loaded = type(query) is dict and searcher.load(query, terms.numbers, kind, look_up)
    if not loaded and not searcher.load(_as_dict(query, view), terms.numbers, kind, look_up):
        _idle.append(searcher)
        return []  # The collection has no terms yet.
    hits: Any = searcher.search(
        plan, Hit, partial(source.table.payload, reader) if payload else None
    )
    _idle.append(searcher)
    return hits  # type: ignore[no-any-return]


def _as_dict(query: object, view: View) -> dict[Any, Any]:
    vector = one_vector(query, "the query")
    check_term_kind(vector, view.manifest)
    return vector.dicts()[0]


def search_batch(
    reader: Reader,
    source: Source,
    view: View,
    queries: Batch,
    plan: Plan,
    payload: bool,
    threads: int,
) -> list[list[Hit]]:
    """Only this thread reads the transaction. The others just follow addresses."""
    check_term_kind(queries, view.manifest)
    terms = DistinctTerms(queries)
    known = terms.numbers(reader, source.terms)
    numbers, weights = terms.spread(known), queries.weights.astype(np.float64)
    if source.settings.idf:
        factors = np.zeros(len(known))
        present = (known >= 0) & (known < view.manifest.vocabulary)
        factors[present] = idf(view, known[present])
        weights *= terms.spread(factors)

    results: list[Any] = [None] * len(queries)
    read_payload = partial(source.table.payload, reader) if payload else None
    found: list[tuple[int, Any, Any]] = []

    def collect(share: float = 1) -> None:
        while found:
            first, sizes, hits = found.pop()
            start, room = memory.address_of(hits), HIT_BYTES * plan.k
            for i, size in enumerate(sizes.tolist()):
                results[first + i] = make_hits(start + room * i, size, Hit, read_payload)

    def find(piece: tuple[int, int]) -> None:
        first, end = piece
        sizes = np.empty(end - first, np.int64)
        hits = np.empty((end - first) * plan.k * HIT_BYTES, np.uint8)
        try:
            searcher = _idle.pop()
        except IndexError:
            searcher = Searcher()
        searcher.search_many(plan, (queries.starts[first:], numbers, weights), sizes, hits)
        _idle.append(searcher)
        found.append((first, sizes, hits))

    size = max(1, min(_PIECE, len(queries) // threads))
    Work(threads, collect).share_out(ranges(len(queries), size), lambda: find)
    collect()
    return results
