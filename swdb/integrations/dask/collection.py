"""The client's side of a sharded collection."""

from __future__ import annotations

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
from swdb.integrations.dask import ingesting, layout, routing, searching, serving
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
        self, ids: Any, vectors: Any = None, *, metadata: Any = None, texts: Any = None
    ) -> None:
        """Stores new records. One that is already stored unchanged is skipped, so a retry is safe.

        Instead of the four arguments, you can pass a Dask DataFrame, or a Bag of dicts, `Record`s
        or `Chunk`s. The columns or keys are `id`, and any of `vector`, `metadata` and `text`.
        """
        self._put(serving.add, ids, vectors, metadata, texts)

    def upsert(
        self, ids: Any, vectors: Any = None, *, metadata: Any = None, texts: Any = None
    ) -> None:
        """Works like `add`, but replaces existing records. If an id is repeated, the last wins."""
        self._put(serving.upsert, ids, vectors, metadata, texts)

    def delete(self, ids: _Id | Iterable[_Id] | None = None, *, where: _Where | None = None) -> int:
        """Deletes the records that match `ids`, `where` or both, and returns their number."""
        delete = partial(swdb.Collection.delete, where=where)
        if ids is None:
            return sum(self._write(dict.fromkeys(self._shards, delete)))
        parts = self._by_shard(routing.split(Chunk.of(ids), len(self._shards)))
        calls = {shard: partial(delete, ids=part.ids) for shard, part in parts.items()}
        return sum(self._write(calls or {self._shards[0]: partial(delete, ids=[])}))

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

    def search(
        self,
        query: Any,
        k: int = 10,
        *,
        where: _Where | None = None,
        recall: float = 0.95,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
    ) -> list[swdb.Hit]:
        """Returns the k best records of all shards. If scores tie, the earlier shard's is first."""
        if query is None:
            raise swdb.InputError("the query must be a vector or a text, not None")
        options: dict[str, Any] = {"where": where, "recall": recall, "params": params}
        return self.search_batch([query], k, payload=payload, **options)[0]

    def search_batch(
        self,
        queries: Any,
        k: int = 10,
        *,
        threads: int | None = None,
        where: _Where | None = None,
        recall: float = 0.95,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
    ) -> list[list[swdb.Hit]]:
        """Searches for all the queries in one round trip. Each worker uses `threads` threads."""
        queries = list(queries) if isinstance(queries, Iterator) else queries
        options = {
            "k": k,
            "threads": threads,
            "where": where,
            "recall": recall,
            "params": params,
            "payload": payload,
        }
        weights = None
        if self._settings["idf"]:
            sizes, counts = zip(*self._each(partial(searching.frequencies, queries)), strict=True)
            totals = {term: sum(count[term] for count in counts) for term in counts[0]}
            weights = searching.idf_of(sum(sizes), totals)
        search = partial(searching.search, queries, options, weights)
        return searching.merge(self._each(search), k)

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
        return {
            "records": sum(shard["records"] for shard in each),
            "deleted": sum(shard["deleted"] for shard in each),
            "settings": each[0]["settings"],
            "terms": {"kind": next(filter(None, (x["terms"]["kind"] for x in each)), None)},
            "bytes": dict(sizes),
            "segments": [segment for shard in each for segment in shard["segments"]],
            "shards": dict(zip(self._shards[0].workers, each, strict=True)),
        }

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

    def _put(
        self, write: ingesting.Write, ids: Any, vectors: Any, metadata: Any, texts: Any
    ) -> None:
        is_add, has_encoder = write is serving.add, self._settings["encoder"] is not None
        if ingesting.is_distributed(ids):
            if not (vectors is metadata is texts is None):
                raise swdb.InputError("pass a Dask collection without vectors, metadata or texts")
            partitions = ingesting.partitions_of(ids)
            kind = partial(ingesting.term_kind, self._workers, has_encoder, partitions)
            route = self._router(kind, is_add)
            ingesting.ingest(self._workers, self._shards, route, write, partitions)
            return
        chunk = Chunk.of(ids, vectors, metadata=metadata, texts=texts)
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
        return routing.Router(len(self._shards), self._term_kind, distinct)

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
