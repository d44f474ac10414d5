"""A named set of records, and all that can be done with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import UUID

import numpy as np

from swdb.errors import InputError, brief
from swdb.filters.matching import Selection, selection_of
from swdb.merging.changes import Change
from swdb.merging.optimizing import optimize
from swdb.merging.tuning import tune
from swdb.params import SearchParams, count
from swdb.records.ids import check_id, check_ids
from swdb.results import Contribution, Hit, Measurement, Record
from swdb.search import reading, running, statistics
from swdb.search.explaining import explain
from swdb.search.measuring import measure_latency, measure_recall
from swdb.search.neighbors import neighbors
from swdb.search.planning import DEFAULT_RECALL, check_request, plan_for
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.system.machine import cores
from swdb.vectors import Batch, as_listed, to_batch
from swdb.writing import writes
from swdb.writing.storing import store
from swdb.writing.texts import encode_queries
from swdb.writing.updating import KEEP, Unchanged, update

if TYPE_CHECKING:
    from swdb.database import Database

Id: TypeAlias = int | str | UUID | np.integer[Any]
Metadata: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | None
Texts: TypeAlias = str | Iterable[str | None] | None
Where: TypeAlias = Mapping[str, Any]


class Collection:
    """Get one from `Database.collection`. It is safe to share between threads, and to pickle."""

    def __init__(self, database: Database, collection: OpenCollection) -> None:
        self._database = database
        self._store = database._store
        self._maintenance = database._maintenance
        self._warnings = database._warnings
        self._collection = collection

    @property
    def name(self) -> str:
        """The collection's name in its database."""
        return self._collection.name

    @property
    def database(self) -> Database:
        """The handle that this came from, for its transactions and snapshots."""
        return self._database

    def __repr__(self) -> str:
        return f"<swdb.Collection {self.name!r} in {self._store.path!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._database).__getitem__, (self._database, self.name)

    def add(
        self,
        ids: Id | Iterable[Id],
        vectors: Any = None,
        *,
        metadata: Metadata = None,
        texts: Texts = None,
    ) -> None:
        """Stores new records, all or none. Raises `DuplicateIdError` if an id exists.

        `vectors`, `metadata` and `texts` have an item for each id, or are the item for one id.
        If the collection has an encoder, a record whose vector is None gets that of its text.
        """
        self._put((ids, vectors, metadata, texts), overwrite=False)

    def upsert(
        self,
        ids: Id | Iterable[Id],
        vectors: Any = None,
        *,
        metadata: Metadata = None,
        texts: Texts = None,
    ) -> None:
        """Like `add`, but replaces whole records that exist. The last of a repeated id wins."""
        self._put((ids, vectors, metadata, texts), overwrite=True)

    def update(
        self,
        id: Id,
        *,
        vector: Any = KEEP,
        metadata: Mapping[str, Any] | Unchanged | None = KEEP,
        text: str | Unchanged | None = KEEP,
    ) -> None:
        """Changes the given parts of a record, or raises `NotFoundError`.

        Metadata keys merge, and a key set to None is removed. A part given as None is cleared.
        If the collection has an encoder, a new text with no vector brings its own. Clearing the
        text leaves the vector, so to be found no more, a record needs `vector=None` too.
        """
        self._store.check_writable()
        record = update(self._maintenance, self._collection, check_id(id), vector, metadata, text)
        self._warnings.notice_write(self._collection, record)

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: Where | None = None) -> int:
        """Deletes the records that have these ids, or pass `where`, or both. Returns how many."""
        if ids is None and where is None:
            raise InputError("delete needs ids or where; to delete every record, give where={}")
        listed = None if ids is None else list(dict.fromkeys(check_ids(ids)))
        chosen = self._select(where)

        def edit(change: Change) -> int:
            found = reading.places(change.writer, self._collection, listed, chosen)
            return writes.delete(change, found)

        return self._maintenance.apply(self._collection, edit)

    def _put(self, columns: tuple[object, object, object, object], overwrite: bool) -> None:
        records = store(self._maintenance, self._collection, columns, overwrite=overwrite)
        self._warnings.notice_write(self._collection, records)

    def get(self, id: Id) -> Record | None:
        """The record with this id, or None."""
        return self.get_many([check_id(id)])[0]

    def get_many(self, ids: Iterable[Id]) -> list[Record | None]:
        """The record or None for each id, in order."""
        listed = check_ids(ids)
        with self._store.read() as reader:
            return lookup.get_many(reader, self._collection, listed)

    def __getitem__(self, id: Id) -> Record:
        checked = check_id(id)
        with self._store.read() as reader:
            return lookup.need(reader, self._collection, checked)

    def __contains__(self, id: object) -> bool:
        try:
            listed = [check_id(id)]
        except InputError:
            listed = []
        with self._store.read() as reader:
            self._collection.view(reader)
            return any(x is not None for x in self._collection.table.serials(reader, listed))

    def __len__(self) -> int:
        return self.count()

    def __iter__(self) -> Iterator[int | str]:
        """The ids, as a dict gives its keys."""
        return (record.id for record in self.scan())

    __reversed__ = None  # Python would otherwise take places for ids.

    def count(self, where: Where | None = None) -> int:
        """How many records there are, or how many pass a filter."""
        chosen = self._select(where)
        with self._store.read() as reader:
            return reading.count(reader, self._collection, chosen)

    def scan(self, where: Where | None = None) -> Iterator[Record]:
        """The records, lazily, in the order in which their ids were first stored.

        Writes may go on meanwhile: each record comes once, as it is when its turn comes, and those
        added after this call are left out.
        """
        chosen = self._select(where)
        with self._store.read() as reader:
            end = self._collection.view(reader).manifest.next_serial
        return self._scan(chosen, end)

    def _scan(self, where: Selection | None, end: int) -> Iterator[Record]:
        """A method, so that the iterator keeps the database from being collected and closed."""
        yield from reading.scan(self._store, self._collection, where, end)

    def search(
        self,
        query: Any,
        k: int = 10,
        *,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        params: SearchParams | None = None,
        payload: bool = True,
    ) -> list[Hit]:
        """The k records with the largest inner product, among those that share a term, best first.

        Args:
            query: a vector, or a text if the collection has an encoder.
            where: a filter that hits must pass.
            recall: the mean share of the true top k to find. 1.0 is exact.
            params: the paper's knobs, in place of `recall`.
            payload: whether hits have their metadata and text.
        """
        collection = self._collection
        if isinstance(query, str):
            (query,) = encode_queries(self._store, self._collection, [query])
        chosen = None if where is None else self._select(where)
        with self._store.read() as reader:
            view = collection.view(reader)
            plan = plan_for(reader, view, k, chosen, recall, params)
            return running.search(reader, collection, view, query, plan, payload)

    def search_batch(
        self,
        queries: Any,
        k: int = 10,
        *,
        threads: int | None = None,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        params: SearchParams | None = None,
        payload: bool = True,
    ) -> list[list[Hit]]:
        """`search` for each query, in order, on `threads` threads: by default, one a core."""
        threads = cores() if threads is None else min(count("threads", threads, 1), 8 * cores())
        batch = self._check_queries(queries)
        chosen = self._select(where)
        with self._store.read() as reader:
            view = self._collection.view(reader)
            plan = plan_for(reader, view, k, chosen, recall, params)
            return running.search_batch(
                reader, self._collection, view, batch, plan, payload, threads
            )

    def neighbors(self, id: Id, k: int = 10, *, where: Where | None = None) -> list[Hit]:
        """The hits of a search with this record's vector, without it. It need not pass `where`."""
        k, checked, chosen = count("k", k, 0), check_id(id), self._select(where)
        with self._store.read() as reader:
            return neighbors(reader, self._collection, checked, k, chosen)

    def explain(self, query: Any, id: Id) -> list[Contribution]:
        """A record's score split by the terms that it shares with the query, largest first."""
        if isinstance(query, str):
            (query,) = encode_queries(self._store, self._collection, [query])
        with self._store.read() as reader:
            return explain(reader, self._collection, query, check_id(id))

    def encode(self, queries: Any) -> list[dict[Any, float]]:
        """Each query as a dict of term to weight, before any IDF. Texts go through the encoder."""
        return self._check_queries(queries).dicts()

    def frequencies(self, queries: Any) -> dict[Any, int]:
        """For each term of these queries, how many records have it, from which IDF follows."""
        batch = self._check_queries(queries)
        with self._store.read() as reader:
            return running.term_counts(reader, self._collection, batch)

    def tune(self, queries: Any, k: int = 10) -> None:
        """Fits what each `recall` needs to these queries: at least 50, and best some hundreds.

        They are stored, up to 2,000, so that later segments are fitted to them too. Every k
        gains, and this one is measured directly.
        """
        self._store.check_writable()
        k, batch = count("k", k, 1), self._check_queries(queries)
        with self._store.read() as reader:
            running.check_term_kind(batch, self._collection.view(reader))
        tune(self._maintenance, self._collection, batch, k)

    def measure_recall(
        self,
        queries: Any,
        k: int = 10,
        *,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        params: SearchParams | None = None,
    ) -> Measurement:
        """Runs `search` for each query on this thread, and compares it with exact search."""
        if not len(batch := self._check_queries(queries)):
            raise InputError("measuring recall needs at least one query")
        request = check_request(k, self._select(where), recall, params)
        with self._store.read() as reader:
            found = measure_recall(reader, self._collection, batch, request)
        search = partial(self.search, k=k, where=where, recall=recall, params=params, payload=False)
        return Measurement(found, measure_latency(search, batch.dicts()))

    def optimize(self, *, progress: Callable[[float], object] | None = None) -> None:
        """Merges all segments now, dropping deleted rows. `progress` gets the share done."""
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function, not {brief(progress)}")
        optimize(self._maintenance, self._collection, progress)

    def stats(self) -> dict[str, Any]:
        """Counts, sizes in bytes, settings and the state of background merges, fit for JSON."""
        with self._store.read() as reader:
            view = self._collection.view(reader)
        return statistics.describe(view) | {"maintenance": self._maintenance.status(view.manifest)}

    def _select(self, where: Where | None) -> Selection | None:
        """Checks a filter, and warns if it looks like a mistake."""
        if (chosen := selection_of(where)) is not None:
            self._warnings.check_filter(self._collection, chosen)
        return chosen

    def _check_queries(self, queries: Any) -> Batch:
        listed = as_listed(queries)
        if listed and (rows := [row for row, x in enumerate(listed) if isinstance(x, str)]):
            encoded = encode_queries(self._store, self._collection, [listed[row] for row in rows])
            for row, vector in zip(rows, encoded, strict=True):
                listed[row] = vector
        return to_batch(queries if listed is None else listed, lambda row: f"query {row}")
