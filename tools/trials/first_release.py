"""Writes and reads databases with only the names that the first release has, for `upgrade`."""

import datetime
import os
import random
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import swdb

# By collection: its settings, its records, and its answers to some exact searches and filters.
Description: TypeAlias = dict[str, tuple[Any, ...]]

_SMALL = {"wave_rows": 100, "buffer_rows": 16}
_SETTINGS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "wave": {"build": _SMALL},
    "half": {"precision": "float16", "idf": True, "build": _SMALL},
    "flat": {"index": "flat", "build": _SMALL},
    "budget": {"budget": 3.2, "precision": "float16", "build": _SMALL},
    "blocks": {"budget": 50, "build": _SMALL | {"knn": 4, "block_size": 2, "list_size": 40}},
    "no graph": {"build": _SMALL | {"knn": 0, "summary_energy": 0.5}},
    "texts": {"encoder": "bm25"},
    "wave of texts": {"encoder": "bm25", "index": "wave", "idf": False, "build": _SMALL},
    "merging " + "x" * 300: {"build": _SMALL},
}
_NAMES_OF_SETTINGS = ("precision", "index", "budget", "idf", "encoder", "build")
_FILTERS: list[dict[str, Any]] = [
    {"group": 3},
    {"tags": {"$in": ["a", 2**70]}},
    {"long": {"$gt": "x" * 400}},
    {"at": {"$lt": datetime.datetime(2000, 1, 9)}},
]
_open: list[swdb.Database] = []


def write(path: Path) -> None:
    """Gives every collection each kind of segment that its settings allow, and deleted rows."""
    chance = random.Random(0)
    with swdb.open(path, durability="off", maintenance="manual") as db:
        db.collection("empty")
        for number, (name, settings) in enumerate(_SETTINGS.items()):
            settings = {**settings, "build": swdb.BuildParams(**settings.get("build", {}))}
            docs = db.collection(name, **settings)
            rows = 1500 if name.startswith("merging") else 250
            for batch in (range(rows), range(rows - 5, rows + 30), range(rows + 25, rows + 35)):
                docs.upsert(**_records(chance, batch, number % 2 == 1, "encoder" in settings))
                if not batch.start:
                    docs.optimize()
            docs.delete(where={"group": 5})
            if number % 3:
                docs.tune([record.vector for record in docs.scan()][:50])


def _records(chance: random.Random, rows: range, has_strs: bool, has_texts: bool) -> dict[str, Any]:
    terms = [chance.sample(range(500), 40) for _ in rows]
    vectors = [
        {f"t{x}" if has_strs else x << 20: chance.randint(-99, 999) / 61 for x in row}
        for row in terms
    ]
    return {
        "ids": [f"r{i}" + "x" * 300 * (i == 1) if has_strs else i for i in rows],
        "vectors": None if has_texts else vectors,
        "metadata": [_metadata(i) if i % 4 else None for i in rows],
        "texts": [" ".join(f"w{x}" for x in row) for row in terms],
    }


def _metadata(i: int) -> dict[str, Any]:
    return {
        "group": i % 11,
        "tags": ["a", b"\0", 2**70][i % 3 :][:2],
        "long": "x" * 400 * (i % 7 == 0) + "y" * (i % 2),
        "at": datetime.datetime(2000, 1, 1 + i % 28),
    }


def die_in_merge(path: Path) -> None:
    """Ends the process once a merge has stored some of its chunks."""
    db = swdb.open(path, durability="off", maintenance="manual")
    docs = db[next(name for name in db if name.startswith("merging"))]
    store, commits = db._store.write, []

    def write_or_die(*args: Any) -> Any:
        commits.append(store(*args))
        if len(commits) == 2:  # The first is the claim.
            os._exit(0)
        return commits[-1]

    db._store.write = write_or_die  # type: ignore[method-assign, assignment]
    docs.optimize()


def describe(path: Path) -> Description:
    with swdb.open(path, readonly=True) as db:
        return {name: _describe(db[name]) for name in db}


def _describe(docs: Any) -> tuple[Any, ...]:
    records = [tuple(record) for record in docs.scan()]
    queries = [vector for _, vector, _, _ in records[:3]]
    found = docs.search_batch(queries, recall=1.0, payload=False) if queries else []
    return (
        [docs.stats()["settings"][name] for name in _NAMES_OF_SETTINGS],
        records,
        [tuple(record) for record in docs.get_many([x[0] for x in records[::9]])],
        [[hit.id for hit in hits] for hits in found],
        [docs.count(where) for where in _FILTERS],
    )


def hold(path: Path) -> None:
    _open.append(swdb.open(path, maintenance="manual"))


def let_go() -> None:
    _open.pop().close()


def try_held() -> set[str]:
    """Returns what becomes of a search and of a write that changes no record."""
    db, outcomes = _open[-1], set[str]()
    for call in (lambda: db["wave"].search({"t1": 1.0}), lambda: db["wave"].delete("absent")):
        outcomes.add(outcome_of(call))
    return outcomes


def try_to_open(path: Path) -> set[str]:
    return {outcome_of(lambda x=x: swdb.open(path, readonly=x).close()) for x in (False, True)}


def outcome_of(call: Any) -> str:
    try:
        call()
    except swdb.Error as error:
        return type(error).__name__
    return "works"


def use_shards(folder: Path, *, fill: bool) -> list[Any]:
    """Returns what two shards hold and answer. With `fill`, it first adds the same records."""
    with _shards(folder) as shards:
        if fill:
            shards.upsert(**_records(random.Random(0), range(400), True, False))
            shards.delete(where={"group": 5})
            shards.optimize()
        hits = shards.search({"t1": 1.0, "t2": 2.0}, recall=1.0)
        return [shards.count(), tuple(shards.get("r2")), [hit.id for hit in hits]]


@contextmanager
def _shards(folder: Path) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    from swdb.integrations.dask import ShardedCollection

    options: Any = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:  # type: ignore[no-untyped-call]
        paths: Any = {i: str(folder / f"{i}.swdb") for i in range(2)}
        shards = ShardedCollection(client, paths, build=swdb.BuildParams(**_SMALL))
        yield shards
        shards.close()
