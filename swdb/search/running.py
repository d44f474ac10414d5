"""Takes queries to the native searcher, one at a time or in batches."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Final

import numpy as np

from swdb.errors import InputError
from swdb.params import flag
from swdb.results import Hit
from swdb.search import verifying
from swdb.search.idf import frequencies_of
from swdb.search.listing import list_hits
from swdb.search.options import Fusion
from swdb.search.queries import Queries
from swdb.search.rankings import Hits, ranking_for
from swdb.segments.segment import Segment
from swdb.segments.views import OpenCollection, View
from swdb.storage.transactions import Reader
from swdb.system.work import Work, ranges
from swdb.vectors import Batch, one_vector
from swdb.vectors.dense import check_dense
from swdb.vectors.short import plain_dict
from swdb.writing.encoding import DistinctTerms
from swdb.writing.writes import term_kind_clash
from swdb_native.base import memory
from swdb_native.plans.plan import Plan
from swdb_native.scoring.top import HIT_BYTES
from swdb_native.search.hits import Payload, make_hits
from swdb_native.search.searcher import Searcher

_KINDS: Final = {"int": int, "str": str, None: None}
# A thread takes this many queries at a time. Smaller pieces share the work more evenly, and larger
# ones wait less often for the GIL.
_PIECE: Final = 16

# Searchers that are not in use. A list's `pop` and `append` are atomic.
_idle: Final[list[Searcher]] = []


def search(
    reader: Reader, collection: OpenCollection, view: View, query: Any, plan: Plan, payload: bool
) -> list[Hit]:
    """Runs a sparse search that returns at most one hit of each group."""
    if unverified := plan.unverified:
        verifying.before_searches(view, plan, 1)
    read = None if payload is False else _payload_reader(reader, collection, payload)
    searcher = _loaded(reader, collection, view, query)
    hits: Any = searcher.search(plan, Hit, read)
    _idle.append(searcher)
    if unverified:
        verifying.after_searches(unverified)
    return hits  # type: ignore[no-any-return]


def search_in_stages(
    reader: Reader,
    collection: OpenCollection,
    view: View,
    sides: tuple[Any, Any],
    fusion: Fusion,
    plan: Plan,
    payload: bool,
) -> list[Hit]:
    """Runs any search. `sides` are the sparse and the dense query, one of which may be None."""
    query, dense = sides
    if dense is not None:
        dense = check_dense(dense, view.manifest.settings, "the dense query")
    if unverified := plan.unverified:
        verifying.before_searches(view, plan, 1)
    read = _payload_reader(reader, collection, payload)
    searcher = _loaded(reader, collection, view, {} if query is None else query)
    searcher.apply_idf(plan)
    hits = list_hits(ranking_for(searcher, plan.source, query is not None, dense, fusion), plan)
    _idle.append(searcher)
    verifying.after_searches(unverified)
    return _as_hits(hits, read)


def _payload_reader(reader: Reader, collection: OpenCollection, payload: bool) -> Payload | None:
    if payload is True or (payload is not False and flag("payload", payload)):
        return partial(collection.table.payloads, reader)
    return None


def _searcher() -> Searcher:
    try:
        return _idle.pop()
    except IndexError:
        return Searcher()


def _loaded(reader: Reader, collection: OpenCollection, view: View, query: Any) -> Searcher:
    searcher = _searcher()
    cache, kind = collection.terms.cache, _KINDS[view.manifest.term_kind]
    if not (
        (type(query) is dict and searcher.load(query, kind, cache, reader))
        or ((plain := plain_dict(query)) and searcher.load(plain, kind, cache, reader))
        or searcher.load(as_dict(query, view), kind, cache, reader)
    ):
        searcher.load({}, kind, cache, reader)  # The collection has no terms yet.
    return searcher


def _as_hits(hits: Hits, read: Payload | None) -> list[Hit]:
    made: Any = make_hits(memory.address_of(hits), 0, len(hits), Hit, read)
    return made  # type: ignore[no-any-return]


def as_dict(query: object, view: View) -> dict[Any, Any]:
    """Checks a query in any accepted form, and returns it as a dict."""
    vector = one_vector(query, "the query")
    if clash := term_kind_clash(vector, view.manifest):
        raise InputError(f"the query: {clash[1]}")
    return vector.dicts()[0]


def term_counts(reader: Reader, collection: OpenCollection, queries: Batch) -> dict[Any, int]:
    view = collection.view(reader)
    check_term_kind(queries, view)
    terms = DistinctTerms(queries.terms, queries.names, distinct=False)
    counts = map(frequencies_of(view).count, terms.numbers(reader, collection.terms).tolist())
    return dict(zip(terms.listed(slice(None)), counts, strict=True))


def check_term_kind(queries: Batch, view: View) -> None:
    if clash := term_kind_clash(queries, view.manifest):
        raise InputError(f"query {clash[0]}: {clash[1]}")


def search_batch(
    reader: Reader,
    collection: OpenCollection,
    view: View,
    queries: Batch,
    plan: Plan,
    payload: bool,
    threads: int,
) -> list[list[Hit]]:
    """Searches on several threads. Only the calling thread uses LMDB; the rest read memory."""
    numbers, weights = _numbered(reader, collection, view, queries, plan)
    if unverified := plan.unverified:
        verifying.before_searches(view, plan, len(queries))
    results: list[Any] = [None] * len(queries)
    read_payload = _payload_reader(reader, collection, payload)
    found: list[tuple[int, Any, Any]] = []

    def collect(share: float) -> None:
        while found:
            first, sizes, hits = found.pop()
            start, room = memory.address_of(hits), HIT_BYTES * plan.k
            for i, size in enumerate(sizes.tolist()):
                results[first + i] = make_hits(
                    start + room * i, plan.offset, size, Hit, read_payload
                )

    def find(piece: tuple[int, int]) -> None:
        first, end = piece
        sizes = np.empty(end - first, np.int64)
        hits = np.empty((end - first) * plan.k * HIT_BYTES, np.uint8)
        searcher = _searcher()
        searcher.search_many(plan, (queries.starts[first:], numbers, weights), sizes, hits)
        _idle.append(searcher)
        found.append((first, sizes, hits))

    _share_out(len(queries), threads, find, collect, unverified)
    return results


def search_batch_in_stages(
    reader: Reader,
    collection: OpenCollection,
    view: View,
    queries: Queries,
    fusion: Fusion,
    plan: Plan,
    payload: bool,
    threads: int,
) -> list[list[Hit]]:
    """Does for a batch what `search_in_stages` does for one query."""
    numbers, weights = _numbered(reader, collection, view, queries.sparse, plan)
    starts, count = queries.sparse.starts.tolist(), len(queries.sparse)
    if unverified := plan.unverified:
        verifying.before_searches(view, plan, count)
    results: list[Any] = [None] * count
    read_payload = _payload_reader(reader, collection, payload)
    found: list[tuple[int, Hits]] = []

    def collect(share: float) -> None:
        while found:
            row, hits = found.pop()
            results[row] = _as_hits(hits, read_payload)

    def find(piece: tuple[int, int]) -> None:
        searcher = _searcher()
        for row in range(*piece):
            entries = slice(starts[row], starts[row + 1])
            searcher.load_numbered(numbers[entries], weights[entries], len(numbers[entries]))
            sides = queries.has_sparse[row], queries.dense[row]
            found.append((row, list_hits(ranking_for(searcher, plan.source, *sides, fusion), plan)))
        _idle.append(searcher)

    _share_out(count, threads, find, collect, unverified)
    return results


def _numbered(
    reader: Reader, collection: OpenCollection, view: View, queries: Batch, plan: Plan
) -> tuple[Any, Any]:
    """Returns the i64 number and the f64 weight of each of the queries' entries."""
    check_term_kind(queries, view)
    terms = DistinctTerms(queries.terms, queries.names, distinct=len(queries) == 1)
    known = terms.numbers(reader, collection.terms)
    weights = queries.weights.astype(np.float64)
    if plan.idf is not None:
        weights *= terms.spread(np.array(list(map(plan.idf.idf, known.tolist()))))
    return terms.spread(known), weights


def _share_out(
    count: int,
    threads: int,
    find: Callable[[tuple[int, int]], None],
    collect: Callable[[float], None],
    unverified: list[Segment],
) -> None:
    size = max(1, min(_PIECE, count // threads))
    Work(threads, collect).share_out(ranges(count, size), lambda: find)
    verifying.after_searches(unverified)
    collect(1)
