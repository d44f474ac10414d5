"""A document store and a retriever for Haystack. They need the `haystack` extra.

A document is a record with the same id, whose text is its content, whose vector is its sparse
embedding and whose metadata is its meta. The metadata has one more key, `_haystack`, a dict of:

    tangled  the keys of meta that lead to a list or a dotted key, where swdb's filters match more
    dates    the paths of the strings that start with an ISO date, and so sort by day
    parts    if any is set, `[[score, dense embedding, blob, verbatim sparse embedding]]`

Haystack's filters differ from swdb's on lists, bools and dates. So a filter becomes a `where` that
passes all its matches and few others, and Haystack itself judges the records that come back.
"""

import asyncio
import dataclasses
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, date, datetime, timedelta
from typing import Any, Final, Self, TypeAlias

import numpy as np

import swdb
from swdb.extras import require

try:
    from haystack import Document, component, default_from_dict, default_to_dict
    from haystack.dataclasses import ByteStream, SparseEmbedding
    from haystack.document_stores.errors import DuplicateDocumentError
    from haystack.document_stores.types import DuplicatePolicy, FilterPolicy, apply_filter_policy
    from haystack.errors import FilterError
    from haystack.utils.filters import document_matches_filter
except ImportError:
    require("haystack", "haystack", "swdb.integrations.haystack")
    raise

__all__ = ["SwdbDocumentStore", "SwdbSparseEmbeddingRetriever"]

_Where: TypeAlias = dict[str, Any]

_OWN: Final = "_haystack"
_ALL: Final[_Where] = {}
_NONE: Final[_Where] = {"$not": {}}
_ORDERS: Final = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_ATTRIBUTES: Final = frozenset(field.name for field in dataclasses.fields(Document))
# Deeper conditions are left to Haystack, as swdb's filters nest only 32 deep.
_DEEPEST: Final = 10
# A day for the time of day, one for each of two offsets from UTC, and one for "24:00".
_DATE_SLACK: Final = timedelta(days=4)
# How fast a search widens when Haystack rejects hits: fewer rounds against fewer wasted hits.
_WIDENING: Final = 4


class SwdbDocumentStore:
    """Haystack's documents in a collection. Each write is all or nothing.

    Args:
        path: the database's directory, which is made if missing.
        collection: the collection's name. If missing, it is made with the default settings.
        readonly: refuse writes, and make nothing.
    """

    def __init__(
        self, path: str | os.PathLike[str], collection: str = "default", *, readonly: bool = False
    ) -> None:
        if path is None:
            raise swdb.InputError("a document store needs the path of a directory, not None")
        database = swdb.open(path, readonly=readonly)
        self._path, self._name, self._readonly = database.path, collection, readonly
        self._handles: tuple[swdb.Database, swdb.Collection] | None
        self._handles = database, database.collection(collection)

    def __repr__(self) -> str:
        return f"SwdbDocumentStore({self._path!r}, {self._name!r}, readonly={self._readonly})"

    def to_dict(self) -> dict[str, Any]:
        """Where the documents are, for a saved pipeline. The path is absolute."""
        return default_to_dict(
            self, path=self._path, collection=self._name, readonly=self._readonly
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Opens the store that `to_dict` described."""
        return default_from_dict(cls, data)

    def close(self) -> None:
        """Closes the database. Pipelines may share a store, so a later call opens it again."""
        handles, self._handles = self._handles, None
        if handles is not None:
            handles[0].close()

    def count_documents(self) -> int:
        """How many documents there are."""
        return len(self._open()[1])

    def filter_documents(self, filters: dict[str, Any] | None = None) -> list[Document]:
        """The documents that match, in the order in which their ids were first stored."""
        database, records = self._open()
        with database.snapshot():
            return [document for _, document in _matching(records, filters)]

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """Stores documents, and returns how many. The policy `NONE` means `FAIL`.

        Of an id that is given twice, `SKIP` keeps the first and `OVERWRITE` the last.
        """
        if not isinstance(documents, list) or not all(isinstance(x, Document) for x in documents):
            raise swdb.InputError("documents must be a list of Haystack's Document objects")
        if not isinstance(policy, DuplicatePolicy):
            raise swdb.InputError(f"policy must be a DuplicatePolicy, not {policy!r}")
        incoming = [_to_record(document) for document in documents]
        database, records = self._open()
        with database.transaction():
            chosen, seen = [], set()
            for record in incoming:
                stored = next((id for id in _spellings(record.id) if id in records), None)
                if policy is DuplicatePolicy.OVERWRITE:
                    chosen.append(record if stored is None else record._replace(id=stored))
                elif stored is None and record.id not in seen:
                    chosen.append(record)
                elif policy is not DuplicatePolicy.SKIP:
                    raise DuplicateDocumentError(
                        f"the id {record.id!r} is taken; nothing was written"
                    )
                seen.add(record.id)
            return _upsert(records, chosen)

    def delete_documents(self, document_ids: list[str]) -> None:
        """Deletes the documents with these ids. A missing id is no error."""
        if isinstance(document_ids, str):
            raise swdb.InputError("document_ids must be a list of ids, not one str")
        self._open()[1].delete([id for given in document_ids for id in _spellings(given)])

    def delete_all_documents(self) -> None:
        """Empties the collection, which keeps its settings."""
        self._open()[1].delete(where=_ALL)

    def delete_by_filter(self, filters: dict[str, Any]) -> int:
        """Deletes the documents that match, and returns how many. An empty filter is an error."""
        if not filters:
            raise FilterError("the filter is empty; to delete everything, use delete_all_documents")
        database, records = self._open()
        with database.transaction():
            return records.delete([record.id for record, _ in _matching(records, filters)])

    def update_by_filter(self, filters: dict[str, Any], meta: dict[str, Any]) -> int:
        """Sets these keys in the meta of each document that matches, and returns how many."""
        _check_meta(meta, "meta")
        database, records = self._open()
        with database.transaction():
            changed = [
                record._replace(metadata=_to_metadata(document.meta | meta, _parts(record)))
                for record, document in _matching(records, filters)
            ]
            return _upsert(records, changed)

    async def count_documents_async(self) -> int:
        """`count_documents`, on a thread."""
        return await asyncio.to_thread(self.count_documents)

    async def filter_documents_async(self, filters: dict[str, Any] | None = None) -> list[Document]:
        """`filter_documents`, on a thread."""
        return await asyncio.to_thread(self.filter_documents, filters)

    async def write_documents_async(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """`write_documents`, on a thread."""
        return await asyncio.to_thread(self.write_documents, documents, policy)

    async def delete_documents_async(self, document_ids: list[str]) -> None:
        """`delete_documents`, on a thread."""
        await asyncio.to_thread(self.delete_documents, document_ids)

    def _open(self) -> tuple[swdb.Database, swdb.Collection]:
        handles = self._handles
        if handles is None:
            database = swdb.open(self._path, readonly=self._readonly)
            handles = self._handles = database, database.collection(self._name)
        return handles

    def _search(
        self, query: SparseEmbedding, top_k: int, filters: dict[str, Any] | None, recall: float
    ) -> list[Document]:
        where, k = _to_where(filters), top_k
        judged: dict[int | str, Document | None] = {}
        database, records = self._open()
        with database.snapshot():
            while True:
                hits = records.search(query, k, where=where, recall=recall, payload=False)
                found = []
                for hit in hits:
                    if hit.id not in judged:
                        document = _to_document(records[hit.id])
                        judged[hit.id] = document if _matches(filters, document) else None
                    if (match := judged[hit.id]) is not None:
                        found.append(dataclasses.replace(match, score=hit.score))
                    if len(found) == top_k:
                        return found
                if len(hits) < k:
                    return found
                k *= _WIDENING


@component
class SwdbSparseEmbeddingRetriever:
    """Finds the documents whose sparse embeddings have the largest inner product with a query's.

    Args:
        filters: what the documents must match.
        top_k: the most documents to return.
        recall: the mean share of the true top k to find. 1.0 is exact.
        filter_policy: whether the filters of a run replace `filters`, or merge with them.
    """

    def __init__(
        self,
        document_store: SwdbDocumentStore,
        *,
        filters: dict[str, Any] | None = None,
        top_k: int = 10,
        recall: float = 0.95,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
    ) -> None:
        if not isinstance(document_store, SwdbDocumentStore):
            raise swdb.InputError(
                f"document_store must be a SwdbDocumentStore, not {type(document_store).__name__}"
            )
        # A search for nothing refuses bad options now, and not at the first run.
        document_store._search(SparseEmbedding([], []), _check_top_k(top_k), filters, recall)
        self._store, self._filters = document_store, filters
        self._top_k, self._recall = top_k, recall
        self._policy = FilterPolicy.from_str(str(filter_policy))

    def to_dict(self) -> dict[str, Any]:
        """The retriever's options and store, for a saved pipeline."""
        return default_to_dict(
            self,
            document_store=self._store,
            filters=self._filters,
            top_k=self._top_k,
            recall=self._recall,
            filter_policy=self._policy.value,
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Makes the retriever that `to_dict` described."""
        return default_from_dict(cls, data)

    def close(self) -> None:
        """Closes the store. `Pipeline.close` calls this."""
        self._store.close()

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_sparse_embedding: SparseEmbedding,
        filters: dict[str, Any] | None = None,
        top_k: int | None = None,
    ) -> dict[str, list[Document]]:
        """The `documents` that match and share a term with the query, best first, with scores."""
        top_k = self._top_k if top_k is None else _check_top_k(top_k)
        _to_where(filters)  # The policy would take a malformed filter such as [] for none.
        filters = apply_filter_policy(self._policy, self._filters, filters)
        found = self._store._search(query_sparse_embedding, top_k, filters, self._recall)
        return {"documents": found}


def _check_top_k(top_k: int) -> int:
    if isinstance(top_k, bool) or not isinstance(top_k, int | np.integer) or top_k < 1:
        raise swdb.InputError(f"top_k must be an int of at least 1, not {top_k!r}")
    return int(top_k)


def _spellings(id: int | str) -> list[int | str]:
    """Haystack's ids are strings, so "7" also names the record whose id is 7."""
    is_int = isinstance(id, str) and re.fullmatch(r"0|-?[1-9][0-9]{0,99}", id)
    return [id, int(id)] if is_int else [id]


def _upsert(records: swdb.Collection, written: list[swdb.Record]) -> int:
    records.upsert(
        [record.id for record in written],
        [record.vector or None for record in written],
        metadata=[record.metadata for record in written],
        texts=[record.text for record in written],
    )
    return len(written)


def _to_record(document: Document) -> swdb.Record:
    name, blob, sparse = f"document {document.id!r}", document.blob, document.sparse_embedding
    _check_meta(document.meta, f"the meta of {name}")
    try:
        vector = {} if sparse is None else dict(zip(sparse.indices, sparse.values, strict=True))
        if sparse is not None and len(vector) < len(sparse.indices):
            raise ValueError("an index is listed twice")
        parts = [
            document.score,
            None if document.embedding is None else _pack(document.embedding, "<f8"),
            None if blob is None else [blob.data, blob.meta, blob.mime_type],
            None if sparse is None else _verbatim(sparse),
        ]
        metadata = _to_metadata(document.meta, parts)
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise swdb.InputError(f"{name} is malformed: {error}; nothing was written") from None
    return swdb.Record(document.id, vector, metadata, document.content)


def _to_document(record: swdb.Record) -> Document:
    score, dense, blob, verbatim = _parts(record)
    return Document(
        id=str(record.id),
        content=record.text,
        blob=None if blob is None else ByteStream(*blob),
        meta={key: value for key, value in (record.metadata or {}).items() if key != _OWN},
        score=score,
        embedding=None if dense is None else np.frombuffer(dense, "<f8").tolist(),
        sparse_embedding=_to_sparse(record.vector, verbatim),
    )


def _check_meta(meta: object, name: str) -> None:
    if not isinstance(meta, dict) or _OWN in meta:
        raise swdb.InputError(f"{name} must be a dict without the reserved key {_OWN!r}")


def _to_metadata(meta: dict[str, Any], parts: list[Any]) -> dict[str, Any]:
    tangled, dates = set(), []
    for steps, value in _leaves(meta, ()):
        if isinstance(value, list | tuple) or any("." in step for step in steps):
            tangled.add(steps[0].partition(".")[0])
        elif isinstance(value, str) and _day(value) is not None:
            dates.append(".".join(steps))
    own: dict[str, Any] = {"tangled": sorted(tangled), "dates": dates}
    if any(part is not None for part in parts):
        own["parts"] = [parts]  # Of a list in a list, swdb indexes only a digest.
    return meta | {_OWN: own}


def _leaves(value: object, steps: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], object]]:
    if len(steps) > 32:
        raise swdb.InputError("the meta is nested more than 32 deep, or contains itself")
    if isinstance(value, Mapping) and (value or not steps):
        for key, item in value.items():
            yield from _leaves(item, (*steps, key if isinstance(key, str) else ""))
    else:
        yield steps, value


def _parts(record: swdb.Record) -> list[Any]:
    parts: list[Any] = (record.metadata or {}).get(_OWN, {}).get("parts", [[None] * 4])[0]
    return parts


def _pack(numbers: list[int] | list[float], dtype: str) -> bytes:
    array = np.asarray(numbers)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError("an embedding must be a flat list of numbers")
    return array.astype(dtype).tobytes()


def _verbatim(sparse: SparseEmbedding) -> list[bytes] | None:
    """A copy of an embedding that its vector cannot give back. A model's output needs none."""
    indices, values = _pack(sparse.indices, "<i8"), _pack(sparse.values, "<f8")
    terms, weights = np.frombuffer(indices, "<i8"), np.frombuffer(values, "<f8")
    with np.errstate(over="ignore"):
        is_float32 = (weights.astype(np.float32) == weights).all()
    if len(terms) and is_float32 and weights.all() and (np.diff(terms) > 0).all():
        return None
    return [indices, values]


def _to_sparse(vector: dict[Any, float], verbatim: list[bytes] | None) -> SparseEmbedding | None:
    if verbatim is not None:
        indices = np.frombuffer(verbatim[0], "<i8").tolist()
        values = np.frombuffer(verbatim[1], "<f8").tolist()
        # `Collection.update` may have changed the vector since. This allows for float16.
        slack = 1e-3 * max(map(abs, values), default=0)
        pairs = zip(indices, values, strict=True)
        if vector.keys() <= set(indices) and all(
            abs(vector.get(index, 0) - value) <= slack for index, value in pairs
        ):
            return SparseEmbedding(indices, values)
    if not vector or isinstance(next(iter(vector)), str):
        return None
    terms = sorted(vector)
    return SparseEmbedding(terms, [vector[term] for term in terms])


def _matching(
    records: swdb.Collection, filters: dict[str, Any] | None
) -> Iterator[tuple[swdb.Record, Document]]:
    for record in records.scan(_to_where(filters)):
        if _matches(filters, document := _to_document(record)):
            yield record, document


def _matches(filters: dict[str, Any] | None, document: Document) -> bool:
    try:
        return not filters or document_matches_filter(filters, document)
    except (TypeError, OverflowError) as error:
        raise FilterError(f"the filter compares values that have no order: {error}") from None


def _to_where(filters: dict[str, Any] | None) -> _Where | None:
    return None if filters is None or filters == {} else _bound(filters, True, 0)


def _bound(condition: Any, upper: bool, depth: int) -> _Where:
    """Checks a filter, and gives a `where` that passes all its matches if `upper`, else only some.

    A negation turns one kind of bound into the other.
    """
    if not isinstance(condition, dict):
        raise FilterError(f"a filter must be a dict, not {condition!r}")
    if "field" in condition:
        return _comparison(condition, upper)
    operator, conditions = condition.get("operator"), condition.get("conditions")
    if operator not in ("AND", "OR", "NOT") or not isinstance(conditions, list | tuple):
        raise FilterError(
            f"{condition!r} needs a 'field', or else an 'operator' of AND, OR or NOT "
            "and a list of 'conditions'"
        )
    parts = [_bound(part, upper != (operator == "NOT"), depth + 1) for part in conditions]
    if depth >= _DEEPEST:
        return _ALL if upper else _NONE
    if operator == "OR":
        return _any(parts)
    every = {"$and": parts} if parts else _ALL
    return {"$not": every} if operator == "NOT" else every


def _comparison(condition: dict[str, Any], upper: bool) -> _Where:
    field, operator = condition["field"], condition.get("operator")
    if not isinstance(field, str) or not isinstance(operator, str) or "value" not in condition:
        raise FilterError(f"{condition!r} needs a 'field' and an 'operator' as str, and a 'value'")
    value = condition["value"]
    # Haystack refuses a bad operator or value only when it meets a document, so show it one.
    _matches(condition | {"field": "meta.x"}, Document(id="x", meta={"x": value}))

    path = _path(field)
    if path is None or (path == "$id" and operator in _ORDERS):
        return _ALL if upper else _NONE
    if operator in _ORDERS:
        return _ordered(path, _ORDERS[operator], value, upper)
    values = value if operator in ("in", "not in") else [value]
    if operator in ("==", "in"):
        return _one_of(path, values, upper)
    return {"$not": _one_of(path, values, not upper)}


def _path(field: str) -> str | None:
    """What swdb calls a field, or None if it has no index of it."""
    if field == "id":
        return "$id"
    if field in _ATTRIBUTES or ("." in field and not field.startswith("meta.")):
        return None
    path = field.removeprefix("meta.")
    return None if path.startswith(("$", _OWN)) else path


def _one_of(path: str, values: list[Any], upper: bool) -> _Where:
    literals: list[Any] = []
    others: list[_Where] = []
    for value in values:
        if isinstance(value, str):
            literals += _spellings(value) if path == "$id" else [value]
        elif value is None or _is_number(value):
            if path != "$id":
                literals += [int(value), bool(value)] if value in (0, 1) else [value]
        elif upper and _day(value) is None:
            return _ALL
        if upper and _day(value) is not None:
            if (window := _window(value)) is None:
                return _ALL
            first, last = window
            others.append({path: {"$gte": first, "$lte": last}})
            others.append({path: {"$gte": first.isoformat(), "$lte": last.isoformat()}})
    listed = {path: {"$in": literals}}
    if path == "$id":
        return _any([listed, *others])
    if None in literals and not upper:
        others.append({path: {"$exists": False}})
    elif None in literals and "." in path:
        others.append({"$not": _untangled(path)})
    return _any([listed if upper else listed | _untangled(path), *others])


def _ordered(path: str, operator: str, value: object, upper: bool) -> _Where:
    """An upper bound also passes the kinds of value that Haystack converts, or refuses."""
    if value is None:
        return _NONE
    strings, bools = {path: {"$gte": ""}}, {path: {"$gte": False}}
    if _is_number(value) and not isinstance(value, bool):
        numbers = {path: {operator: value}}
        if upper:
            return _any([numbers, strings, bools, {path: {"$gte": datetime.min}}])
        return numbers | _untangled(path)
    if (window := _window(value)) is None:
        return {path: {"$exists": True}} if upper else _NONE
    is_after = operator in ("$gt", "$gte")
    first, last = window
    edge, side = first if is_after == upper else last, "$gt" if is_after else "$lt"
    moments, days = {path: {side: edge}}, {path: {side: edge.isoformat()}}
    if upper:
        unsorted = strings | {f"{_OWN}.dates": {"$ne": path}}
        return _any([moments, days, unsorted, bools, {path: {"$gte": -math.inf}}])
    return _any([moments, days | {f"{_OWN}.dates": path}]) | _untangled(path)


def _untangled(path: str) -> _Where:
    """The records in which swdb and Haystack are known to find the same one value at this path."""
    return {f"{_OWN}.tangled": {"$exists": True, "$ne": path.partition(".")[0]}}


def _any(parts: list[_Where]) -> _Where:
    return {"$or": parts} if parts else _NONE


def _is_number(value: object) -> bool:
    return isinstance(value, int) or (isinstance(value, float) and not math.isnan(value))


def _day(value: object) -> date | None:
    """The day of a datetime, or of a string that starts with an ISO date."""
    if isinstance(value, datetime):
        return value.date()
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d($|[Tt ])", value):
        with suppress(ValueError):
            return date.fromisoformat(value[:10])
    return None


def _window(value: object) -> tuple[datetime, datetime] | None:
    """Two times between which every spelling of a date lies, in whichever time zone."""
    day = _day(value)
    if day is None or not MINYEAR < day.year < MAXYEAR:
        return None
    midnight = datetime(day.year, day.month, day.day)
    return midnight - _DATE_SLACK, midnight + _DATE_SLACK
