"""Finds the sparse and the dense side of a query, and encodes a text for each that can take it."""

from __future__ import annotations

from typing import Any, NamedTuple

from swdb.errors import InputError, brief
from swdb.search.options import Fusion
from swdb.segments.views import OpenCollection
from swdb.storage.store import Store
from swdb.vectors import Batch, as_listed, to_batch
from swdb.vectors.dense import check_dense_rows, refuse_as_sparse
from swdb.writing.texts import encode_dense_queries, encode_queries, encode_query


def sides_of(
    store: Store, collection: OpenCollection, query: Any, dense: Any, fusion: Fusion
) -> tuple[Any, Any]:
    """Returns the query's unchecked sparse and dense vectors, one of which may be None."""
    if isinstance(query, str):
        is_dense_only = False
        if dense is None and collection.settings.dense_model:
            (dense,) = encode_dense_queries(store, collection, [query])
            is_dense_only = collection.settings.encoder is None
        query = None if is_dense_only else encode_query(store, collection, query)
    elif dense is None and collection.settings.dense_size:
        refuse_as_sparse(query, collection.settings, "the query")
    _check_sides(query is not None, dense is not None, fusion, "the query")
    return query, dense


def _check_sides(has_sparse: bool, has_dense: bool, fusion: Fusion, what: str) -> None:
    if not has_sparse and not has_dense:
        raise InputError(f"{what} is None; pass a vector or a text, or pass dense=")
    if fusion.alpha and not has_dense:
        raise InputError(
            f"alpha={fusion.alpha:g} gives the dense side a share, but {what} has no dense vector; "
            "pass dense=, or leave alpha out"
        )


def refuse_dense(collection: OpenCollection, queries: Any, method: str) -> None:
    """A method that has no argument `dense` would read a dense query as a sparse one."""
    refuse_as_sparse(queries, collection.settings, "a query", f"{method} takes no dense queries")


def sparse_batch(store: Store, collection: OpenCollection, queries: Any) -> Batch:
    return _to_batch(store, collection, queries, as_listed(queries))


def _to_batch(
    store: Store, collection: OpenCollection, queries: Any, listed: list[Any] | None
) -> Batch:
    if isinstance(queries, str):
        raise InputError(f"expected a list of queries, but got {brief(queries)}; put it in a list")
    if listed and (rows := _text_rows(listed)):
        encoded = encode_queries(store, collection, [listed[row] for row in rows])
        for row, vector in zip(rows, encoded, strict=True):
            listed[row] = vector
    return to_batch(queries if listed is None else listed, _name)


def _text_rows(listed: list[Any]) -> list[int]:
    return [row for row, x in enumerate(listed) if isinstance(x, str)]


def _name(row: int) -> str:
    return f"query {row}"


class Queries(NamedTuple):
    """A batch of queries. One that has no sparse side has an empty vector in its place."""

    sparse: Batch
    has_sparse: list[bool]
    dense: list[Any]  # Each is a checked vector, or None.


def batch_of(
    store: Store, collection: OpenCollection, queries: Any, dense: Any, fusion: Fusion
) -> Queries:
    settings = collection.settings
    if dense is None and settings.dense_size:
        refuse_as_sparse(queries, settings, _name(0))
    vectors = None if dense is None else check_dense_rows(dense, settings, _name)
    listed = (
        [None] * len(vectors) if queries is None and vectors is not None else as_listed(queries)
    )
    if listed is None:
        batch = _to_batch(store, collection, queries, None)
        vectors, has_sparse = _one_each(vectors, len(batch)), [True] * len(batch)
    else:
        vectors = _one_each(vectors, len(listed))
        if settings.dense_model:
            _encode_dense(store, collection, listed, vectors)
        has_sparse = [x is not None or y is None for x, y in zip(listed, vectors, strict=True)]
        listed = [x if has else {} for x, has in zip(listed, has_sparse, strict=True)]
        batch = _to_batch(store, collection, queries, listed)
    for row, vector in enumerate(vectors if fusion.alpha else ()):
        _check_sides(True, vector is not None, fusion, _name(row))
    return Queries(batch, has_sparse, vectors)


def _one_each(vectors: list[Any] | None, count: int) -> list[Any]:
    if vectors is not None and len(vectors) != count:
        raise InputError(f"there are {count:,} queries, but {len(vectors):,} dense vectors")
    return vectors or [None] * count


def _encode_dense(
    store: Store, collection: OpenCollection, listed: list[Any], vectors: list[Any]
) -> None:
    """Fills in the dense vectors of texts, and removes the texts that no encoder is left for."""
    if rows := [row for row in _text_rows(listed) if vectors[row] is None]:
        encoded = encode_dense_queries(store, collection, [listed[row] for row in rows])
        for row, vector in zip(rows, encoded, strict=True):
            vectors[row] = vector
            if collection.settings.encoder is None:
                listed[row] = None
