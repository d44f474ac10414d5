"""Defines `Collection`, whose methods check their arguments and delegate the work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, Final, TypeAlias
from uuid import UUID

import numpy as np

from swdb.errors import Error, InputError, NotFoundError, brief
from swdb.extras import importing
from swdb.filters.matching import Selection, selection_of
from swdb.following import follows_rebuilds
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
from swdb.search.options import (
    DEFAULT_FUSION,
    DEFAULT_RECALL,
    Fusion,
    Listing,
    check_fusion,
    check_listing,
    check_request,
)
from swdb.search.planning import plan_for
from swdb.search.queries import batch_of, refuse_dense, sides_of, sparse_batch
from swdb.search.value_counts import count_by
from swdb.segments import lookup
from swdb.segments.views import OpenCollection
from swdb.storage.transactions import Reader
from swdb.system.machine import cores
from swdb.vectors import Batch
from swdb.writing import writes
from swdb.writing.bulk_updating import check_changes, update_many
from swdb.writing.storing import store
from swdb.writing.texts import encode_query
from swdb.writing.updating import KEEP, Unchanged, update

if TYPE_CHECKING:
    from swdb.database import Database

Id: TypeAlias = int | str | UUID | np.integer[Any]
Metadata: TypeAlias = Mapping[str, Any] | Iterable[Mapping[str, Any] | None] | None
Texts: TypeAlias = str | Iterable[str | None] | None
Where: TypeAlias = Mapping[str, Any]

_ONE: Final = 1


@follows_rebuilds
class Collection:
    """A named set of records, which you get from `Database.collection`.

    It is safe to share a collection between threads, and to pickle it.
    """

    def __init__(self, database: Database, collection: OpenCollection) -> None:
        self._database = database
        self._store = database._store
        self._maintenance = database._maintenance
        self._warnings = database._warnings
        self._collection = collection
        self._successor: Collection | None = None

    def _follow(self, failed: Collection) -> Collection | None:
        """Returns the successor on which to repeat a failed call, if a rebuild has come between."""
        with suppress(Error), self._store.read() as reader:
            if found := self._database._collections.successor(reader, failed._collection):
                successor = Collection(self._database, found)
                if self._store.is_in_transaction or not self._store.is_in_scope:
                    failed._collection.forget_views()
                    self._successor = successor  # A snapshot may see an older one.
                return successor
        return None

    @property
    def name(self) -> str:
        """The collection's name in its database."""
        return self._collection.name

    @property
    def database(self) -> Database:
        """The `Database` that this collection came from. Use it for transactions and snapshots."""
        return self._database

    @property
    def settings(self) -> dict[str, Any]:
        """The collection's settings, as a dict that `db.collection(name, **settings)` accepts."""
        return self._read_settings()

    def _read_settings(self) -> dict[str, Any]:
        with self._store.read() as reader:
            return self._collection.view(reader).manifest.settings.as_arguments()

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
        dense: Any = None,
    ) -> None:
        """Stores new records. If any of them is refused, none is stored.

        Pass a list of ids, with one item for each id in `vectors`, `metadata` and `texts`. For a
        single record, you can pass the id and its items without lists. If the collection has an
        encoder, a record that has no vector gets one from its text.

        If the collection was made with `dense`, pass the dense vectors as a 2-D array, or as a list
        with a vector or None for each id. A record may have either kind of vector, or both. A dense
        model makes the dense vector of each record that has a text and was given none.

        Raises `DuplicateIdError` if an id is already stored, or is given twice.
        """
        self._put((ids, vectors, metadata, texts, dense), overwrite=False)

    def upsert(
        self,
        ids: Id | Iterable[Id],
        vectors: Any = None,
        *,
        metadata: Metadata = None,
        texts: Texts = None,
        dense: Any = None,
    ) -> None:
        """Stores records as `add` does, but replaces the whole record if its id already exists.

        If an id is given more than once, its last record is stored.
        """
        self._put((ids, vectors, metadata, texts, dense), overwrite=True)

    def update(
        self,
        id: Id,
        *,
        vector: Any = KEEP,
        metadata: Mapping[str, Any] | Unchanged | None = KEEP,
        text: str | Unchanged | None = KEEP,
        dense: Any = KEEP,
    ) -> None:
        """Changes the given parts of a record, or raises `NotFoundError` if it does not exist.

        The keys of `metadata` are merged into the stored metadata, and a key whose value is None is
        removed. Passing None for a whole part clears that part.

        If the collection has an encoder and you pass a text without a vector, the text is encoded.
        A dense model does likewise if you pass a text without `dense`.
        The record is also encoded again if the value of a `searchable` field changes.
        Clearing the text keeps the vector, so pass `vector=None` too if searches should no longer
        find the record.
        """
        self._store.check_writable()
        record = update(
            self._maintenance, self._collection, check_id(id), vector, metadata, text, dense
        )
        self._warnings.notice_write(self._collection, record)

    def update_many(
        self,
        ids: Id | Iterable[Id] | None = None,
        *,
        where: Where | None = None,
        metadata: Mapping[str, Any] | None,
    ) -> int:
        """Merges metadata into every chosen record as `update` does, and returns their number.

        Either all of them are changed, or none is. Records are chosen as in `delete`, so an id that
        is not stored is ignored. A record is encoded again if a `searchable` field of it changes.
        """
        self._store.check_writable()
        if ids is None and where is None:
            raise InputError("update_many needs ids or where; for every record, give where={}")
        listed = None if ids is None else list(dict.fromkeys(check_ids(ids)))
        chosen, changes = self._select(where), check_changes(metadata)
        with importing:
            from swdb.rebuilding.large_updates import is_too_large, update_by_rebuilding

        if is_too_large(self._store, self._collection, listed, chosen):
            return update_by_rebuilding(
                self._maintenance, self._collection, listed, chosen, changes
            )

        def choose(reader: Reader) -> list[int | str]:
            found = reading.places(reader, self._collection, listed, chosen)
            return [lookup.id_at(segment_view, row) for segment_view, row in found]

        return update_many(self._maintenance, self._collection, choose, changes)

    def delete(self, ids: Id | Iterable[Id] | None = None, *, where: Where | None = None) -> int:
        """Deletes records by id or by filter, and returns how many were deleted.

        If you pass both `ids` and `where`, a record must match both.
        """
        if ids is None and where is None:
            raise InputError("delete needs ids or where; to delete every record, give where={}")
        listed = None if ids is None else list(dict.fromkeys(check_ids(ids)))
        chosen = self._select(where)

        def edit(change: Change) -> int:
            found = reading.places(change.writer, self._collection, listed, chosen)
            return writes.delete(change, found)

        return self._maintenance.apply(self._collection, edit)

    def _put(self, columns: tuple[object, object, object, object, object], overwrite: bool) -> None:
        records = store(self._maintenance, self._collection, columns, overwrite=overwrite)
        self._warnings.notice_write(self._collection, records)

    def get(self, id: Id) -> Record | None:
        """Returns the record with this id, or None if there is none."""
        return self.get_many([check_id(id)])[0]

    def get_many(self, ids: Iterable[Id]) -> list[Record | None]:
        """Returns the record for each id, in order, with None for each id that is not stored."""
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
        """Iterates over the ids, as a dict iterates over its keys."""
        return (record.id for record in self.scan())

    __reversed__ = None  # Otherwise `reversed` would pass positions to `__getitem__` as ids.

    def count(self, where: Where | None = None) -> int:
        """Returns the number of records, or the number that match the filter `where`."""
        chosen = self._select(where)
        with self._store.read() as reader:
            return reading.count(reader, self._collection, chosen)

    def count_by(self, field: str, where: Where | None = None) -> dict[Any, int]:
        """Returns the number of records that have each value of a metadata field, largest first.

        A record counts once for each distinct element of a list. Records without the field are left
        out, and so are values that are dicts or inner lists. Equal values, such as 1, 1.0 and True,
        count together, under the value that the earliest of those records has.
        """
        chosen = self._select(where)
        with self._store.read() as reader:
            return count_by(reader, self._collection, field, chosen)

    def scan(self, where: Where | None = None) -> Iterator[Record]:
        """Iterates over the records, in the order in which their ids were first stored.

        You may write during a scan. Each record is read when the iterator reaches it, and appears
        only once. Records that are added after this call are left out.
        """
        chosen = self._select(where)
        with self._store.read() as reader:
            end = self._collection.view(reader).manifest.next_serial
        return self._scan(chosen, end)

    def _scan(self, where: Selection | None, end: int) -> Iterator[Record]:
        """This is a method so that the iterator keeps the database alive, and therefore open."""
        yield from reading.scan(
            self._store, self._database._collections, self._collection, where, end
        )

    def search(
        self,
        query: Any = None,
        k: int = 10,
        *,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        params: SearchParams | None = None,
        payload: bool = True,
        dense: Any = None,
        alpha: float | None = None,
        fusion: str = DEFAULT_FUSION,
        offset: int | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = _ONE,
    ) -> list[Hit]:
        """Returns the k records that have the largest inner product with the query, best first.

        A sparse search returns only records that share a term with the query. If the query also has
        a dense vector, the search is hybrid, and if it has only that, the search is dense.

        Args:
            query: A sparse vector, or a text, which goes to each encoder that the collection has.
            k: The largest number of hits to return.
            where: A filter that every hit must match.
            recall: The share of the true top k to find, on average. Pass 1.0 for an exact search.
            params: Settings for the search algorithm, which you can pass instead of `recall`.
            payload: Whether the hits include their metadata and text.
            dense: The query's dense vector.
            alpha: The dense side's share of a hybrid score, from 0 to 1.
            fusion: With "scores", a hybrid search mixes the two scores, each scaled so that the
                lowest possible is 0 and the best is 1. With "rrf", it fuses the two ranks.
            offset: The number of hits, or of groups, to skip. Give it for the first page too, as 0.
                The search is then exact, so that pages neither repeat nor skip a record.
            min_score: The lowest score that a hit may have.
            group_by: A metadata field. The search then returns the hits of its k best values, group
                by group. A record without the field is a group by itself.
            group_size: The largest number of hits to return from each group.
        """
        # The usual search, with a sparse query alone, is kept clear of the other options' checks.
        # It also follows a rebuild by itself, since a wrapper would cost a short search 5%.
        bound = self if self._successor is None else self._successor
        store, collection = bound._store, bound._collection
        if (
            (dense is None and alpha is None and offset is None)
            and (min_score is None and group_by is None and group_size is _ONE)
            and (fusion is DEFAULT_FUSION and query is not None)
            and (
                type(query) is dict or not (collection.settings.dense or hasattr(query, "__next__"))
            )
        ):
            try:
                chosen = None if where is None else bound._select(where)
                vector = encode_query(store, collection, query) if isinstance(query, str) else query
                with store.read() as reader:
                    view = collection.view(reader)
                    plan = plan_for(reader, view, k, chosen, recall, params)
                    return running.search(reader, collection, view, vector, plan, payload)
            except (NotFoundError, InputError):
                if self._follow(bound) is None:
                    raise
        listing = check_listing(offset, min_score, group_by, group_size)
        fused = check_fusion(fusion, alpha)
        return self._search(query, dense, fused, (k, where, recall, params), listing, payload)

    def _search(
        self,
        query: Any,
        dense: Any,
        fused: Fusion,
        options: tuple[int, Where | None, float, SearchParams | None],
        listing: Listing,
        payload: bool,
    ) -> list[Hit]:
        store, collection, (k, where, recall, params) = self._store, self._collection, options
        chosen = None if where is None else self._select(where)
        sides = sides_of(store, collection, query, dense, fused)
        with store.read() as reader:
            view = collection.view(reader)
            plan = plan_for(reader, view, k, chosen, recall, params, listing)
            if sides[1] is None and listing.group_size == 1:
                return running.search(reader, collection, view, sides[0], plan, payload)
            return running.search_in_stages(reader, collection, view, sides, fused, plan, payload)

    def search_batch(
        self,
        queries: Any = None,
        k: int = 10,
        *,
        threads: int | None = None,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        params: SearchParams | None = None,
        payload: bool = True,
        dense: Any = None,
        alpha: float | None = None,
        fusion: str = DEFAULT_FUSION,
        offset: int | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = _ONE,
    ) -> list[list[Hit]]:
        """Runs `search` for each query, and returns the lists of hits in the same order.

        The queries are shared among `threads` threads. The default is one thread for each core.
        `dense` is a 2-D array, or a list with a vector or None for each query.
        """
        threads = cores() if threads is None else min(count("threads", threads, 1), 8 * cores())
        collection = self._collection
        listing = check_listing(offset, min_score, group_by, group_size)
        fused = check_fusion(fusion, alpha)
        batch = batch_of(self._store, collection, queries, dense, fused)
        chosen = self._select(where)
        with self._store.read() as reader:
            view = collection.view(reader)
            plan = plan_for(reader, view, k, chosen, recall, params, listing)
            if listing.group_size == 1 and all(x is None for x in batch.dense):
                return running.search_batch(
                    reader, collection, view, batch.sparse, plan, payload, threads
                )
            return running.search_batch_in_stages(
                reader, collection, view, batch, fused, plan, payload, threads
            )

    def neighbors(
        self,
        id: Id,
        k: int = 10,
        *,
        where: Where | None = None,
        recall: float = DEFAULT_RECALL,
        payload: bool = True,
    ) -> list[Hit]:
        """Searches with this record's sparse vector, and leaves the record itself out of the hits.

        A record that has only a dense vector is searched with that. The hits must match `where`,
        but the record itself does not have to.
        """
        k, checked, chosen = count("k", k, 0), check_id(id), self._select(where)
        with self._store.read() as reader:
            return neighbors(reader, self._collection, checked, k, chosen, recall, payload)

    def explain(self, query: Any, id: Id) -> list[Contribution]:
        """Returns what each term adds to this record's sparse score, largest first."""
        refuse_dense(self._collection, query, "explain")
        if isinstance(query, str):
            query = encode_query(self._store, self._collection, query)
        with self._store.read() as reader:
            return explain(reader, self._collection, query, check_id(id))

    def encode(self, queries: Any) -> list[dict[Any, float]]:
        """Returns each query as a dict of terms and weights, before any IDF is applied.

        A query that is a text is encoded by the collection's encoder.
        """
        with self._store.read() as reader:
            self._collection.view(reader)  # This notices if `alter` has changed the encoder.
        return self._check_queries(queries).dicts()

    def frequencies(self, queries: Any) -> dict[Any, int]:
        """Returns the number of records that have each term of these queries.

        Use these document frequencies to apply the same IDF across several collections.
        """
        batch = self._check_queries(queries)
        with self._store.read() as reader:
            return running.term_counts(reader, self._collection, batch)

    def tune(self, queries: Any, k: int = 10) -> None:
        """Uses your own queries to measure how thorough a search must be to reach each `recall`.

        It needs at least 50 queries, and its results keep improving up to a few hundred. Up to
        2,000 are stored, so that the index stays tuned as the collection grows. Searches with any k
        benefit, and the k that you pass is measured directly. Only the sparse side is tuned.
        """
        self._store.check_writable()
        refuse_dense(self._collection, queries, "tune")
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
        """Measures the recall and the latency of a sparse search with these queries and options.

        Recall is measured against exact search, and latency is measured on the calling thread. A
        text is encoded beforehand, and only by the sparse encoder.
        """
        refuse_dense(self._collection, queries, "measure_recall")
        if not len(batch := self._check_queries(queries)):
            raise InputError("measuring recall needs at least one query")
        request = check_request(k, self._select(where), recall, params)
        with self._store.read() as reader:
            found = measure_recall(reader, self._collection, batch, request)
        search = partial(self.search, k=k, where=where, recall=recall, params=params, payload=False)
        return Measurement(found, measure_latency(search, batch.dicts()))

    def optimize(self, *, progress: Callable[[float], object] | None = None) -> None:
        """Rebuilds the index for the fastest search, and frees the space of deleted records.

        It uses all cores. If you pass `progress`, that function is called from time to time with
        the share of the work that is done, from 0 to 1. It also shrinks the database's file if much
        of that is free, and no other process has it open.
        """
        optimize(self._maintenance, self._collection, _check_progress(progress))

    def alter(self, *, progress: Callable[[float], object] | None = None, **settings: Any) -> None:
        """Changes the settings that you pass, by rebuilding the collection with them.

        They are those of `Database.collection`, and None restores a setting's default. The stored
        texts are encoded again if `encoder`, `dense` or `searchable` calls for it. If that would
        lose a vector that has no text, `InputError` is raised and nothing changes.

        Others may read and write meanwhile. They see the old collection until the new one is whole,
        and their handles then go on working. `progress` is called as in `optimize`.
        """
        with importing:
            from swdb.rebuilding.altering import alter

        alter(self._maintenance, self._collection, settings, _check_progress(progress))

    def stats(self) -> dict[str, Any]:
        """Returns the collection's counts, sizes in bytes, settings and state of maintenance.

        The result is a dict that can be written as JSON.
        """
        with self._store.read() as reader:
            view = self._collection.view(reader)
        return statistics.describe(view) | {"maintenance": self._maintenance.status(view.manifest)}

    def _select(self, where: Where | None) -> Selection | None:
        """Checks a filter, and warns if it looks like a mistake."""
        if (chosen := selection_of(where)) is not None:
            self._warnings.check_filter(self._collection, chosen)
        return chosen

    def _check_queries(self, queries: Any) -> Batch:
        return sparse_batch(self._store, self._collection, queries)


def _check_progress(progress: Callable[[float], object] | None) -> Callable[[float], object] | None:
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not {brief(progress)}")
    return progress
