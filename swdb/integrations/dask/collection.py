"""The client's side of a sharded collection."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias
from uuid import UUID

from distributed import Client

import swdb
from swdb.formats import Chunk
from swdb.integrations.dask import (
    groups,
    ingesting,
    layout,
    ranking,
    routing,
    scoring,
    searching,
    serving,
)
from swdb.integrations.dask.calls import Workers
from swdb.integrations.dask.layout import Shard

_Id: TypeAlias = int | str | UUID
_Where: TypeAlias = Mapping[str, Any]
_Call: TypeAlias = Callable[[swdb.Collection], Any]


class ShardedCollection:
    """A collection whose records are spread over Dask workers, with one database on each.

    Its methods work like those of `swdb.Collection`. A write is atomic on each shard, but not
    across shards. After a `ShardUnavailableError`, repeat the call to finish the write.

    Args:
        client: a blocking `distributed.Client`.
        shards: maps each worker's name to the path of a database on that worker. The first use
            fixes the mapping, and a different one later raises `InputError`.
        name: the collection's name in each database.
        settings: the collection's settings, as for `Database.collection`.
    """

    def __init__(
        self,
        client: Client,
        shards: Mapping[Any, str | os.PathLike[str]],
        name: str = "default",
        **settings: Any,
    ) -> None:
        self._workers = Workers(client)
        self._shards = layout.shards_of(shards, name)
        self._join(settings)
        each = self._each(swdb.Collection.stats)
        self._settings: dict[str, Any] = each[0]["settings"]
        for shard, described in zip(self._shards, each, strict=True):
            if described["settings"] != self._settings:
                raise swdb.InputError(f"{shard} has different settings from {self._shards[0]}")
        # A shard that has no kind of terms yet would accept either, so the next write sets it.
        kinds = [described["terms"]["kind"] for described in each]
        self._term_kind: str | None = next(filter(None, kinds), None)
        self._is_kind_set = all(kinds)

    def __repr__(self) -> str:
        shard = self._shards[0]
        return f"<swdb ShardedCollection {shard.name!r} on {', '.join(shard.workers)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the shards' files on every worker that is reachable. The client stays open."""
        self._workers.run_where_present(self._shards, serving.release)
        self._workers.closed = True

    def add(
        self,
        ids: Any,
        vectors: Any = None,
        *,
        metadata: Any = None,
        texts: Any = None,
        dense: Any = None,
    ) -> None:
        """Stores new records. One that is already stored unchanged is skipped, so a retry is safe.

        Instead of these arguments, you can pass a Dask DataFrame, or a Bag of dicts, `Record`s
        or `Chunk`s. The columns or keys are `id`, and any of `vector`, `metadata`, `text` and
        `dense`.
        """
        self._put(serving.add, ids, vectors, metadata, texts, dense)

    def upsert(
        self,
        ids: Any,
        vectors: Any = None,
        *,
        metadata: Any = None,
        texts: Any = None,
        dense: Any = None,
    ) -> None:
        """Works like `add`, but replaces existing records. If an id is repeated, the last wins."""
        self._put(serving.upsert, ids, vectors, metadata, texts, dense)

    def delete(self, ids: _Id | Iterable[_Id] | None = None, *, where: _Where | None = None) -> int:
        """Deletes the records that match `ids`, `where` or both, and returns their number."""
        return self._change(partial(swdb.Collection.delete, where=where), ids)

    def update_many(
        self,
        ids: _Id | Iterable[_Id] | None = None,
        *,
        where: _Where | None = None,
        metadata: Mapping[str, Any] | None,
    ) -> int:
        """Merges metadata into the records that match `ids`, `where` or both, and counts them."""
        update = partial(swdb.Collection.update_many, where=where, metadata=metadata)
        return self._change(update, ids)

    def get(self, id: _Id) -> swdb.Record | None:
        """Returns the record with this id, or None. Only that record's shard must be available."""
        (checked,) = Chunk.of([id]).ids
        shard = self._shards[routing.place_of(checked, len(self._shards))]
        get = partial(swdb.Collection.get, id=checked)
        record: swdb.Record | None = self._use({shard: get})[0]
        return record

    def count(self, where: _Where | None = None) -> int:
        """Returns the number of records, or the number that pass a filter."""
        return sum(self._each(partial(swdb.Collection.count, where=where)))

    def count_by(self, field: str, where: _Where | None = None) -> dict[Any, int]:
        """Returns the number of records that have each value of a field, largest first."""
        return groups.add_counts(
            self._each(partial(swdb.Collection.count_by, field=field, where=where))
        )

    def search(
        self,
        query: Any = None,
        k: int = 10,
        *,
        where: _Where | None = None,
        recall: float = 0.95,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
        dense: Any = None,
        alpha: float | None = None,
        fusion: str = "scores",
        offset: int | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
    ) -> list[swdb.Hit]:
        """Returns the k best records of all shards. If scores tie, the earlier shard's is first."""
        if query is None and dense is None:
            raise swdb.InputError("the query must be a vector or a text, unless you pass dense")
        return self.search_batch(
            None if query is None else [query],
            k,
            where=where,
            recall=recall,
            params=params,
            payload=payload,
            dense=None if dense is None else [dense],
            alpha=alpha,
            fusion=fusion,
            offset=offset,
            min_score=min_score,
            group_by=group_by,
            group_size=group_size,
        )[0]

    def search_batch(
        self,
        queries: Any = None,
        k: int = 10,
        *,
        threads: int | None = None,
        where: _Where | None = None,
        recall: float = 0.95,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
        dense: Any = None,
        alpha: float | None = None,
        fusion: str = "scores",
        offset: int | None = None,
        min_score: float | None = None,
        group_by: str | None = None,
        group_size: int = 1,
    ) -> list[list[swdb.Hit]]:
        """Searches for all the queries together. Each worker uses `threads` threads."""
        queries, dense = (list(x) if isinstance(x, Iterator) else x for x in (queries, dense))
        options: dict[str, Any] = {
            "threads": threads,
            "where": where,
            "recall": recall,
            "params": params,
            "payload": payload,
            "dense": dense,
            "alpha": alpha,
            "fusion": fusion,
            "offset": offset,
            "min_score": min_score,
            "group_by": group_by,
            "group_size": group_size,
        }
        has_idf = self._settings["idf"] and queries is not None
        may_be_hybrid = queries is not None and (
            dense is not None or isinstance(self._settings["dense"], str)
        )
        if not may_be_hybrid and group_by is None and offset is None:
            counts = self._each(partial(searching.frequencies, queries)) if has_idf else None
            idf = None if counts is None else searching.overall_idf(counts)
            found = self._each(partial(searching.search, queries, options | {"k": k}, idf))
            return searching.merge(found, k)
        (vectors,) = self._use({self._shards[0]: partial(scoring.vectors_of, queries, k, options)})
        effort = {"recall": recall, "params": params} if offset is None else {"recall": 1.0}
        lowest = -math.inf if min_score is None else min_score
        request = ranking.Request(
            int(k), int(offset or 0), group_size, lowest, alpha, fusion, payload, has_idf
        )
        searches = [
            ranking.search(scoring.Query(sparse, vector, where, effort, group_by), request)
            for sparse, vector in vectors
        ]
        return ranking.run_together(self._each, searches, threads)

    def neighbors(
        self,
        id: _Id,
        k: int = 10,
        *,
        where: _Where | None = None,
        recall: float = 0.95,
        payload: bool = True,
    ) -> list[swdb.Hit]:
        """Searches all shards with this record's vector, and leaves the record itself out."""
        if (record := self.get(id)) is None:
            raise swdb.NotFoundError(f"there is no record {id!r}")
        others = {"$and": [{} if where is None else where, {"$id": {"$ne": record.id}}]}
        query: Any = record.vector
        dense = None
        if not query and record.dense is not None:
            query, dense = None, record.dense
        return self.search(query, k, dense=dense, where=others, recall=recall, payload=payload)

    def optimize(self, *, progress: Callable[[float], object] | None = None) -> None:
        """Optimizes all shards at once. `progress` is called with the share that has finished."""
        if progress is not None and not callable(progress):
            raise swdb.InputError(f"progress must be a function, not {progress!r}")
        optimize = partial(serving.use, swdb.Collection.optimize)
        self._workers.run(dict.fromkeys(self._shards, optimize), progress)

    def stats(self) -> dict[str, Any]:
        """Returns the totals of the shards' stats. The key `shards` has each worker's own stats."""
        each = self._each(swdb.Collection.stats)
        sizes: Counter[str] = Counter()
        for shard in each:
            sizes.update(shard["bytes"])
        totals = {
            "records": sum(shard["records"] for shard in each),
            "deleted": sum(shard["deleted"] for shard in each),
            "settings": each[0]["settings"],
            "terms": {"kind": next(filter(None, (x["terms"]["kind"] for x in each)), None)},
            "bytes": dict(sizes),
            "segments": [segment for shard in each for segment in shard["segments"]],
            "shards": dict(zip(self._shards[0].workers, each, strict=True)),
        }
        if dense := [shard["dense"] for shard in each if "dense" in shard]:
            records, longest = sum(x["records"] for x in dense), max(x["longest"] for x in dense)
            totals["dense"] = dense[0] | {"records": records, "longest": longest}
        return totals

    def _join(self, settings: dict[str, Any]) -> None:
        """Creates the shards on first use, and verifies that they belong together.

        Shards are only marked as ready once all of them exist, so an interrupted first use can be
        repeated. After that, a missing shard has either lost its files or been given a wrong path.
        """
        run = self._workers.run
        memberships = run(dict.fromkeys(self._shards, layout.read_membership))
        name = next((x["layout"] for x in memberships if x and x["ready"]), None)
        if name is None:
            (name,) = run({self._shards[0]: partial(layout.write_membership, settings, None)})
            run(dict.fromkeys(self._shards[1:], partial(layout.write_membership, settings, name)))
        self._shards = [replace(shard, layout=name) for shard in self._shards]
        run(dict.fromkeys(self._shards, partial(layout.verify, settings)))
        if not all(x and x["ready"] for x in memberships):
            run(dict.fromkeys(self._shards, layout.make_ready))

    def _change(self, change: Callable[..., int], ids: _Id | Iterable[_Id] | None) -> int:
        """Calls a function on the shards that have these ids, or else on all of them."""
        if ids is None:
            return sum(self._write(dict.fromkeys(self._shards, change)))
        parts = self._by_shard(routing.split(Chunk.of(ids), len(self._shards)))
        calls = {shard: partial(change, ids=part.ids) for shard, part in parts.items()}
        return sum(self._write(calls or {self._shards[0]: partial(change, ids=[])}))

    def _put(
        self,
        write: ingesting.Write,
        ids: Any,
        vectors: Any,
        metadata: Any,
        texts: Any,
        dense: Any = None,
    ) -> None:
        is_add, has_encoder = write is serving.add, self._settings["encoder"] is not None
        if ingesting.is_distributed(ids):
            if not (vectors is metadata is texts is dense is None):
                raise swdb.InputError("pass a Dask collection without any other argument")
            partitions = ingesting.partitions_of(ids)
            kind = partial(ingesting.term_kind, self._workers, has_encoder, partitions)
            route = self._router(kind, is_add)
            ingesting.ingest(self._workers, self._shards, route, write, partitions)
            return
        if dense is None:
            routing.refuse_dense_as_sparse(vectors, self._settings["dense"])
        chunk = Chunk.of(ids, vectors, metadata=metadata, texts=texts, dense=dense)
        route = self._router(partial(routing.term_kind, has_encoder, chunk), is_add)
        parts = self._by_shard(route(chunk))
        if is_add and len(parts) > 1:
            self._refuse_changes(parts)
        self._write({shard: partial(write, part) for shard, part in parts.items()})

    def _router(self, first_kind: Callable[[], str | None], distinct: bool) -> routing.Router:
        """Gives all shards one kind of terms. The first shard decides, so that clients agree."""
        if not self._is_kind_set:
            is_bm25 = (self._settings["encoder"] or "").partition(":")[0] == "bm25"
            if kind := self._term_kind or ("str" if is_bm25 else first_kind()):
                (kind,) = self._use({self._shards[0]: partial(serving.fix_term_kind, kind)})
                self._each(partial(serving.fix_term_kind, kind))
                self._term_kind, self._is_kind_set = kind, True
        dense, metric = self._settings["dense"], self._settings["metric"]
        return routing.Router(len(self._shards), self._term_kind, distinct, dense, metric)

    def _refuse_changes(self, parts: dict[Shard, Chunk]) -> None:
        """Checks an `add` on every shard before any of them writes, so that a refusal is clean."""
        asked = {s: partial(serving.stored_rows, Chunk.of(part.ids)) for s, part in parts.items()}
        found = zip(parts.items(), self._use(asked), strict=True)
        stored = {shard: part.take(rows) for (shard, part), rows in found if rows}
        self._use({shard: partial(serving.refuse_changes, x) for shard, x in stored.items()})

    def _by_shard(self, parts: list[Chunk]) -> dict[Shard, Chunk]:
        return {shard: part for shard, part in zip(self._shards, parts, strict=True) if part.ids}

    def _each(self, call: _Call) -> list[Any]:
        return self._workers.run(dict.fromkeys(self._shards, partial(serving.use, call)))

    def _use(self, calls: Mapping[Shard, _Call]) -> list[Any]:
        return self._workers.run({shard: partial(serving.use, x) for shard, x in calls.items()})

    def _write(self, calls: Mapping[Shard, _Call]) -> list[Any]:
        with self._workers.writing(calls) as token:
            tasks = {shard: partial(serving.write, token, call) for shard, call in calls.items()}
            return self._workers.run(tasks)
