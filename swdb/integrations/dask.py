"""One collection spread over the workers of a Dask cluster."""

from __future__ import annotations

import asyncio
import math
import os
import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, chain, pairwise, repeat
from operator import getitem
from typing import TYPE_CHECKING, Any, Final, Self, TypeAlias

import numpy as np
import xxhash

import swdb
from swdb.extras import require
from swdb.formats import Chunk

if TYPE_CHECKING:
    from distributed import Client

_distributed = require("distributed", "dask", "a sharded collection")
_dask = require("dask", "dask", "a sharded collection")

__all__ = ["ShardUnavailableError", "ShardedCollection"]

# In each shard's database, this collection has a record of the layout for each sharded one.
_LAYOUTS: Final = "swdb.shards"
# Dask would wait for a lost worker for ever, so a call looks for its workers this often.
_POLL_SECONDS: Final = 0.25
# A stored record is read as a dict, so only this many are compared at once.
_COMPARED_AT_ONCE: Final = 500
_DEFAULT_RECALL: Final = 0.95

_Id: TypeAlias = int | str
_Where: TypeAlias = Mapping[str, Any]


class ShardUnavailableError(swdb.Error):
    """A shard's worker is not in the cluster, or was lost during the call."""


class ShardedCollection:
    """A collection whose records lie in one database on each of some Dask workers.

    Its methods are those of `swdb.Collection`. A write is atomic on each shard, but not across
    them: after a `ShardUnavailableError`, make the same call again.

    Args:
        client: a blocking `distributed.Client`.
        shards: for each worker's name, the path of a database on that worker. The first use
            fixes the mapping, and any other is then an `InputError`.
        name: the collection's name in each database.
        settings: those of `Database.collection`.
    """

    def __init__(
        self,
        client: Client,
        shards: Mapping[Any, str | os.PathLike[str]],
        name: str = "default",
        **settings: Any,
    ) -> None:
        if not isinstance(client, _distributed.Client) or client.asynchronous:
            raise swdb.InputError(f"client must be a blocking distributed.Client, not {client!r}")
        if not isinstance(name, str) or name == _LAYOUTS:
            raise swdb.InputError(f"{name!r} cannot name a sharded collection")
        self._client: Any = client
        self._shards = _shards_of(shards, name)
        self._closed = False
        self._join(settings)
        described = self.stats()
        self._has_idf: bool = described["settings"]["idf"]
        self._term_kind: str | None = described["terms"]["kind"]

    def __repr__(self) -> str:
        shard = self._shards[0]
        return f"<swdb ShardedCollection {shard.name!r} on {', '.join(shard.workers)}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Has the workers that are present close the shards' files. The client stays open."""
        if not self._closed and self._client.status == "running":
            present = self._addresses()
            self._run({shard: _release for shard in self._shards if shard.worker in present})
        self._closed = True

    def add(
        self, ids: Any, vectors: Any = None, *, metadata: Any = None, texts: Any = None
    ) -> None:
        """Stores new records. One that is already stored unchanged is skipped, so a retry is safe.

        In place of all four arguments, it takes a Dask DataFrame, or a Bag of dicts, `Record`s or
        `Chunk`s. The columns or keys are `id`, and any of `vector`, `metadata` and `text`.
        """
        self._put(_add, ids, vectors, metadata, texts)

    def upsert(
        self, ids: Any, vectors: Any = None, *, metadata: Any = None, texts: Any = None
    ) -> None:
        """Like `add`, but replaces whole records that exist. The last of a repeated id wins."""
        self._put(_upsert, ids, vectors, metadata, texts)

    def delete(self, ids: _Id | Iterable[_Id] | None = None, *, where: _Where | None = None) -> int:
        """Deletes the records that have these ids, or pass `where`, or both. Returns how many."""
        if ids is None:
            return sum(self._each(partial(swdb.Collection.delete, where=where)))
        parts = zip(self._shards, _split(Chunk.of(ids), len(self._shards)), strict=True)
        delete = partial(swdb.Collection.delete, where=where)
        tasks = {shard: partial(_use, partial(delete, ids=x.ids)) for shard, x in parts if x.ids}
        return sum(self._run(tasks))

    def get(self, id: _Id) -> swdb.Record | None:
        """The record with this id, or None. It needs only that record's shard."""
        shard = self._shards[_place_of(Chunk.of([id]).ids[0], len(self._shards))]
        get = partial(swdb.Collection.get, id=id)
        record: swdb.Record | None = self._run({shard: partial(_use, get)})[0]
        return record

    def count(self, where: _Where | None = None) -> int:
        """How many records there are, or how many pass a filter."""
        return sum(self._each(partial(swdb.Collection.count, where=where)))

    def search(
        self,
        query: Any,
        k: int = 10,
        *,
        where: _Where | None = None,
        recall: float = _DEFAULT_RECALL,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
    ) -> list[swdb.Hit]:
        """The k best records of all shards. Of equal scores, that of the earlier shard wins."""
        options: dict[str, Any] = {"where": where, "recall": recall, "params": params}
        return self.search_batch([query], k, payload=payload, **options)[0]

    def search_batch(
        self,
        queries: Any,
        k: int = 10,
        *,
        threads: int | None = None,
        where: _Where | None = None,
        recall: float = _DEFAULT_RECALL,
        params: swdb.SearchParams | None = None,
        payload: bool = True,
    ) -> list[list[swdb.Hit]]:
        """`search` for each query, in one round trip. `threads` is for each worker."""
        queries = list(queries) if isinstance(queries, Iterator) else queries
        options = {"k": k, "threads": threads, "where": where, "params": params, "payload": payload}
        given: dict[str, Any] = {} if recall is _DEFAULT_RECALL else {"recall": recall}
        weights = None
        if self._has_idf:
            sizes, counts = zip(*self._each(partial(_frequencies, queries)), strict=True)
            weights = _idf(sum(sizes), {x: sum(c[x] for c in counts) for x in counts[0]})
        return _merge(self._each(partial(_search, queries, options | given, weights)), k)

    def optimize(self, *, progress: Callable[[float], object] | None = None) -> None:
        """Optimizes all shards at once. `progress` gets the share of them that is done."""
        if progress is not None and not callable(progress):
            raise swdb.InputError(f"progress must be a function, not {progress!r}")
        self._run(dict.fromkeys(self._shards, partial(_use, swdb.Collection.optimize)), progress)

    def stats(self) -> dict[str, Any]:
        """The totals of the shards' stats, and under `shards`, each one's own by its worker."""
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
        """A layout is `ready` once every shard has its record, so a cut-off start can be redone.

        After that, a shard without the record has lost its files or has the wrong path.
        """
        stamps = self._run(dict.fromkeys(self._shards, _read_stamp))
        layout = next((stamp["layout"] for stamp in stamps if stamp and stamp["ready"]), None)
        if layout is None:
            (layout,) = self._run({self._shards[0]: partial(_stamp, settings, None)})
            self._run(dict.fromkeys(self._shards[1:], partial(_stamp, settings, layout)))
        self._shards = [replace(shard, layout=layout) for shard in self._shards]
        self._run(dict.fromkeys(self._shards, partial(_verify, settings)))
        if not all(stamp and stamp["ready"] for stamp in stamps):
            self._run(dict.fromkeys(self._shards, _make_ready))

    def _put(self, write: _Write, ids: Any, vectors: Any, metadata: Any, texts: Any) -> None:
        # A shard that has no terms yet would take either kind.
        self._term_kind = self._term_kind or self.stats()["terms"]["kind"]
        route = partial(_route, len(self._shards), self._term_kind, write is _add)
        if not _dask.is_dask_collection(ids):
            parts = route(Chunk.of(ids, vectors, metadata=metadata, texts=texts))
            pairs = zip(self._shards, parts, strict=True)
            self._run({shard: partial(_use, partial(write, x)) for shard, x in pairs if x.ids})
        elif vectors is metadata is texts is None and hasattr(ids, "to_delayed"):
            self._ingest(write, route, ids)
        else:
            raise swdb.InputError("a Dask collection must be a Bag or a DataFrame, and come alone")

    def _ingest(self, write: _Write, route: Callable[[Chunk], list[Chunk]], records: Any) -> None:
        """Each shard takes the partitions in order. Later steps go first, so that none pile up."""
        addresses = self._locate(self._shards)
        last: dict[_Shard, Any] = dict.fromkeys(self._shards)
        for partition in records.to_delayed():
            routed = _dask.delayed(_route_partition)(route, partition)
            for shard in self._shards:
                part = _dask.delayed(getitem)(routed, shard.place)
                with _dask.annotate(workers=[addresses[shard]], priority=1):
                    last[shard] = _dask.delayed(_write_after)(last[shard], write, part, shard)
        futures = self._client.compute(list(last.values()), optimize_graph=False)
        try:
            self._gather(lambda shard: futures[shard.place].result(), addresses)
        finally:
            self._client.cancel(futures)

    def _each(self, call: Callable[[swdb.Collection], Any]) -> list[Any]:
        return self._run(dict.fromkeys(self._shards, partial(_use, call)))

    def _run(
        self,
        tasks: Mapping[_Shard, Callable[[_Shard], Any]],
        progress: Callable[[float], object] | None = None,
    ) -> list[Any]:
        """`Client.run` answers several times sooner than a task, and never runs a call late."""
        try:
            packed = {x: pickle.dumps(x, pickle.HIGHEST_PROTOCOL) for x in {*tasks.values()}}
        except Exception as error:
            raise swdb.InputError(f"an argument cannot be sent to a worker: {error}") from error
        addresses = self._locate(tasks)

        def call(shard: _Shard) -> Any:
            address = addresses[shard]
            answers = self._client.run(_serve, packed[tasks[shard]], shard, workers=[address])
            return pickle.loads(answers[address])

        return self._gather(call, addresses, progress)

    def _gather(
        self,
        call: Callable[[_Shard], Any],
        addresses: dict[_Shard, str],
        progress: Callable[[float], object] | None = None,
    ) -> list[Any]:
        """Makes a blocking call for each shard at once, and gives up on a worker that has gone."""
        pool = ThreadPoolExecutor(len(self._shards))
        calls = {shard: pool.submit(_answer_of, call, shard) for shard in addresses}
        pool.shutdown(wait=False)
        pending = set(calls.values())
        while pending:
            done, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
            present = addresses.values() if done else self._addresses().values()
            for shard, future in calls.items():
                if future in done:
                    future.result()
                elif not future.done() and addresses[shard] not in present:
                    raise ShardUnavailableError(f"{shard}: its worker was lost during the call")
            if done and progress:
                progress(1 - len(pending) / len(calls))
        for shard, future in calls.items():
            if isinstance(error := future.result(), swdb.Error):
                raise type(error)(f"{shard}: {error}")
        return [future.result() for future in calls.values()]

    def _locate(self, shards: Iterable[_Shard]) -> dict[_Shard, str]:
        if self._closed or self._client.status != "running":
            raise swdb.ClosedError("the sharded collection or its Dask client is closed")
        addresses = self._addresses()
        if missing := [str(shard) for shard in shards if shard.worker not in addresses]:
            raise ShardUnavailableError(f"{' and '.join(missing)}: no worker has that name now")
        return {shard: addresses[shard.worker] for shard in shards}

    def _addresses(self) -> dict[str, str]:
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        return {str(worker["name"]): address for address, worker in workers.items()}


@dataclass(frozen=True)
class _Shard:
    workers: tuple[str, ...]  # Those of all shards, sorted.
    place: int
    path: str
    name: str
    layout: str = ""  # Random, and the same in all shards.

    @property
    def worker(self) -> str:
        return self.workers[self.place]

    def __str__(self) -> str:
        return f"shard {self.worker!r} ({self.path})"


_Write: TypeAlias = Callable[[Chunk, swdb.Collection], None]


def _shards_of(mapping: Any, name: str) -> list[_Shard]:
    try:
        paths = {str(worker): os.fsdecode(path) for worker, path in mapping.items()}
    except (AttributeError, TypeError):
        paths = {}
    if not paths or len(paths) != len(mapping):
        raise swdb.InputError(f"shards must map distinct workers' names to paths, not {mapping!r}")
    workers = tuple(sorted(paths))
    return [_Shard(workers, place, paths[worker], name) for place, worker in enumerate(workers)]


def _answer_of(call: Callable[[_Shard], Any], shard: _Shard) -> Any:
    try:
        return call(shard)
    except (_distributed.comm.CommClosedError, _distributed.KilledWorker, CancelledError) as error:
        raise ShardUnavailableError(f"{shard}: its worker was lost during the call") from error


# Routing.


def _place_of(id: _Id, count: int) -> int:
    """Part of the stored format: with another hash, records would be looked for elsewhere."""
    text = f"s{id}" if isinstance(id, str) else f"i{id:x}"
    return xxhash.xxh3_64_intdigest(text.encode("utf-8", "surrogatepass")) % count


def _split(chunk: Chunk, count: int) -> list[Chunk]:
    places = np.array([_place_of(id, count) for id in chunk.ids])
    return [chunk.take(np.flatnonzero(places == place).tolist()) for place in range(count)]


def _route(count: int, term_kind: str | None, distinct: bool, chunk: Chunk) -> list[Chunk]:
    """Refuses here what only some of the shards would."""
    if distinct and len(set(chunk.ids)) < len(chunk.ids):
        ((id, _),) = Counter(chunk.ids).most_common(1)
        raise swdb.DuplicateIdError(f"record {id!r} is given twice")
    pairs = zip(chunk.ids, chunk.vectors or (), strict=False)
    id, term = next(((id, term) for id, vector in pairs for term in vector or ()), ("", None))
    if term is not None and term_kind not in (None, type(term).__name__):
        raise swdb.InputError(f"record {id!r}: the collection has {term_kind} terms, not {term!r}")
    return _split(chunk, count)


def _route_partition(route: Callable[[Chunk], list[Chunk]], partition: Any) -> list[Any]:
    """For each shard, its part of each of the partition's chunks."""
    items = partition.to_dict("records") if hasattr(partition, "to_dict") else list(partition)
    chunks = [item for item in items if isinstance(item, Chunk)]
    records = [_record_of(item) for item in items if not isinstance(item, Chunk)]
    ids, vectors, metadata, texts = zip(*records, strict=True) if records else ((),) * 4
    chunks.append(Chunk.of(ids, vectors, metadata=metadata, texts=texts))
    return list(zip(*map(route, chunks), strict=True))


def _record_of(item: Any) -> tuple[Any, ...]:
    fields = item._asdict() if isinstance(item, swdb.Record) else item
    if not isinstance(fields, Mapping) or not {"id"} <= fields.keys() <= {*swdb.Record._fields}:
        shown = list(fields) if isinstance(fields, Mapping) else type(fields).__name__
        raise swdb.InputError(f"a record has id, and any of vector, metadata and text: not {shown}")
    # pandas has NaN for a missing value, which `to_dict` leaves so.
    parts = map(fields.get, swdb.Record._fields)
    return tuple(None if isinstance(x, float) and math.isnan(x) else x for x in parts)


# What runs on a shard's worker. It keeps only open handles, so a restarted one loses nothing.

_opened: Final[dict[_Shard, swdb.Collection]] = {}


async def _serve(task: bytes, shard: _Shard) -> bytes:
    """swdb's errors go back as answers, since Dask would log each with its arguments."""

    def answer() -> bytes:
        try:
            return pickle.dumps(pickle.loads(task)(shard), pickle.HIGHEST_PROTOCOL)
        except swdb.Error as error:
            return pickle.dumps(error)

    return await asyncio.to_thread(answer)


def _use(call: Callable[[swdb.Collection], Any], shard: _Shard) -> Any:
    if (collection := _opened.get(shard)) is None:
        _verify({}, shard)
        collection = _opened.setdefault(shard, swdb.open(shard.path)[shard.name])
    return call(collection)


def _release(shard: _Shard) -> None:
    """The database closes once the calls that are using it have ended."""
    _opened.pop(shard, None)


def _read_stamp(shard: _Shard) -> dict[str, Any] | None:
    """It makes no directory, since the path may be wrong."""
    try:
        with swdb.open(shard.path, readonly=True) as database:
            record = database[_LAYOUTS].get(shard.name) if _LAYOUTS in database else None
            if record is None and shard.name in database and len(database[shard.name]):
                raise swdb.InputError(f"its collection {shard.name!r} is not a shard")
            return None if record is None else record.metadata
    except swdb.NotFoundError:
        return None


def _stamp(settings: dict[str, Any], layout: str | None, shard: _Shard) -> str:
    """The first shard names the layout, so two clients that start at once agree on it."""
    with swdb.open(shard.path) as database, database.transaction():
        database.collection(shard.name, **settings)
        layouts = database.collection(_LAYOUTS)
        old = (record := layouts.get(shard.name)) and record.metadata
        layout = layout or (old["layout"] if old else uuid.uuid4().hex)
        if not (old and old["ready"]):
            stamp = {"layout": layout, "workers": shard.workers, "place": shard.place}
            layouts.upsert(shard.name, metadata=stamp | {"ready": False})
    return layout


def _verify(settings: dict[str, Any], shard: _Shard) -> None:
    if (stamp := _read_stamp(shard)) is None:
        raise swdb.InputError(f"it holds no shard of {shard.name!r}: is the path right?")
    if (tuple(stamp["workers"]), stamp["place"]) != (shard.workers, shard.place):
        raise swdb.InputError(
            f"it holds the shard of {stamp['workers'][stamp['place']]!r} among "
            f"{stamp['workers']}, and a mapping cannot change"
        )
    if stamp["layout"] != shard.layout:
        raise swdb.InputError("it belongs to another sharded collection than the other shards")
    with swdb.open(shard.path, readonly=True) as database:
        database.collection(shard.name, **settings)


def _make_ready(shard: _Shard) -> None:
    with swdb.open(shard.path) as database:
        database[_LAYOUTS].update(shard.name, metadata={"ready": True})


def _write_after(error: Any, write: _Write, chunks: list[Chunk], shard: _Shard) -> Any:
    """Passes on the error of an earlier partition, if there was one."""
    try:
        for chunk in () if error else chunks:
            if chunk.ids:
                _use(partial(write, chunk), shard)
    except swdb.Error as own:
        return own
    return error


def _upsert(chunk: Chunk, collection: swdb.Collection) -> None:
    collection.upsert(chunk.ids, chunk.vectors, metadata=chunk.metadata, texts=chunk.texts)


def _add(chunk: Chunk, collection: swdb.Collection) -> None:
    """A record is unchanged if storing it again leaves it as it was, whatever the precision."""
    try:
        collection.add(chunk.ids, chunk.vectors, metadata=chunk.metadata, texts=chunk.texts)
        return
    except swdb.DuplicateIdError:
        rows = range(len(chunk.ids))
    with collection.database.transaction():
        for start in rows[::_COMPARED_AT_ONCE]:
            page = chunk.take(rows[start : start + _COMPARED_AT_ONCE])
            before = collection.get_many(page.ids)
            _upsert(page, collection)
            for old, new in zip(before, collection.get_many(page.ids), strict=True):
                if old is not None and repr(old) != repr(new):  # As text, NaN equals itself.
                    raise swdb.DuplicateIdError(
                        f"record {old.id!r} exists and differs; use upsert to replace it"
                    )


# Searching.


def _frequencies(queries: Any, collection: swdb.Collection) -> tuple[int, dict[Any, int]]:
    with collection.database.snapshot():
        return len(collection), collection.frequencies(queries)


def _idf(records: int, frequencies: dict[Any, int]) -> dict[Any, float]:
    return {x: math.log1p((records - n + 0.5) / (n + 0.5)) for x, n in frequencies.items()}


def _search(
    queries: Any, options: dict[str, Any], idf: dict[Any, float] | None, collection: swdb.Collection
) -> tuple[Any, ...]:
    """Each query's number of hits, and all hits as columns, which travel many times faster."""
    with collection.database.snapshot():
        if idf is not None:
            # The shard will multiply by its own IDF.
            queries = collection.encode(queries)
            own = _idf(*_frequencies(queries, collection))
            queries = [{x: w * idf[x] / own[x] for x, w in query.items()} for query in queries]
        found = collection.search_batch(queries, **options)
    flat = list(chain.from_iterable(chain.from_iterable(found)))
    sizes = np.fromiter(map(len, found), np.int64, len(found))
    return sizes, flat[0::4], np.array(flat[1::4], np.float64), flat[2::4], flat[3::4]


def _merge(shards: list[tuple[Any, ...]], k: int) -> list[list[swdb.Hit]]:
    sizes, ids, scores, metadata, texts = zip(*shards, strict=True)
    # A row for each query, with each shard's hits side by side, padded with the worst score.
    filled = np.hstack([np.arange(x.max(initial=0)) < x[:, None] for x in sizes])
    places = np.full(filled.shape, -1)
    column = first = 0
    for size in sizes:
        width, count = size.max(initial=0), size.sum()
        part = np.s_[:, column : column + width]
        places[part][filled[part]] = np.arange(first, first + count)
        column, first = column + width, first + count
    every = np.concatenate([*scores, [-np.inf]])
    order = np.argsort(-every[places], axis=1, kind="stable")[:, : min(k, first)]
    best = np.take_along_axis(places, order, axis=1)
    chosen = best[best >= 0]

    def picked(lists: tuple[list[Any], ...]) -> Any:
        return np.fromiter(chain.from_iterable(lists), object, first)[chosen].tolist()

    rows = zip(picked(ids), every[chosen].tolist(), picked(metadata), picked(texts), strict=True)
    hits = list(map(tuple.__new__, repeat(swdb.Hit), rows))
    ends = accumulate((best >= 0).sum(axis=1).tolist(), initial=0)
    return [hits[start:end] for start, end in pairwise(ends)]
