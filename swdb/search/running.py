"""Takes queries to the native searcher, one at a time or in batches."""

from __future__ import annotations

from functools import partial
from typing import Any, Final

import numpy as np

from swdb.errors import InputError
from swdb.params import flag
from swdb.results import Hit
from swdb.search import verifying
from swdb.search.idf import frequencies_of
from swdb.segments.views import OpenCollection, View
from swdb.storage.transactions import Reader
from swdb.system.work import Work, ranges
from swdb.vectors import Batch, one_vector
from swdb.vectors.short import plain_dict
from swdb.writing.encoding import DistinctTerms
from swdb.writing.writes import term_kind_clash
from swdb_native.base import memory
from swdb_native.plans.plan import Plan
from swdb_native.scoring.top import HIT_BYTES
from swdb_native.search.hits import make_hits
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
    if unverified := plan.unverified:
        verifying.before_searches(view, plan, 1)
    read = None
    if payload is True or (payload is not False and flag("payload", payload)):
        read = partial(collection.table.payloads, reader)
    try:
        searcher = _idle.pop()
    except IndexError:
        searcher = Searcher()
    cache, kind = collection.terms.cache, _KINDS[view.manifest.term_kind]
    hits: Any = []  # If the collection has no terms yet, no query loads.
    if (
        (type(query) is dict and searcher.load(query, kind, cache, reader))
        or ((plain := plain_dict(query)) and searcher.load(plain, kind, cache, reader))
        or searcher.load(as_dict(query, view), kind, cache, reader)
    ):
        hits = searcher.search(plan, Hit, read)
    _idle.append(searcher)
    if unverified:
        verifying.after_searches(unverified)
    return hits  # type: ignore[no-any-return]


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
    check_term_kind(queries, view)
    terms = DistinctTerms(queries.terms, queries.names, distinct=len(queries) == 1)
    known = terms.numbers(reader, collection.terms)
    numbers, weights = terms.spread(known), queries.weights.astype(np.float64)
    if plan.idf is not None:
        weights *= terms.spread(np.array(list(map(plan.idf.idf, known.tolist()))))

    if unverified := plan.unverified:
        verifying.before_searches(view, plan, len(queries))
    results: list[Any] = [None] * len(queries)
    read_payload = partial(collection.table.payloads, reader) if flag("payload", payload) else None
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
    verifying.after_searches(unverified)
    collect()
    return results
