"""Measures adding one record at a time to a full collection, compared with a bare commit."""

import statistics
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import Literal, TypeAlias

import lmdb

import swdb
from tools.bench.corpus import split_rows
from tools.bench.live.stores import QdrantStore, SwdbStore
from tools.bench.live.workbench import Workbench
from tools.bench.report import millis, print_table
from tools.bench.timing import seconds_of

Durability: TypeAlias = Literal["full", "normal", "off"]

# This is more than swdb's buffer holds, so the mean includes the cost of emptying it.
WRITES = 1_200
QDRANT_WRITES = 100
# LMDB's `sync` and `metasync` at each of swdb's durabilities.
SYNCS: dict[Durability, tuple[bool, bool]] = {
    "full": (True, True),
    "normal": (True, False),
    "off": (False, False),
}


def run(bench: Workbench) -> None:
    rows = []
    for durability in SYNCS:
        ours, bare = _swdb_and_lmdb(bench, durability)
        extra = statistics.mean(ours) - statistics.mean(bare)
        rows.append(["swdb", durability, *_summary(ours), millis(extra)])
        rows.append(["bare LMDB", durability, *_summary(bare)])
    rows.append(["qdrant", "flush", *_summary(_qdrant(bench))])
    columns = ["system", "durability", "mean ms", "median ms", "slowest ms", "mean over LMDB's, ms"]
    note = "The bare commit stores the same vector under one key, in turns with swdb's `add`."
    print_table("Adding one record", columns, rows, note)


def _swdb_and_lmdb(bench: Workbench, durability: Durability) -> tuple[list[float], list[float]]:
    sync, metasync = SYNCS[durability]
    ours, bare = [], []
    with (
        swdb.open(bench.copy(bench.optimized(SwdbStore)), durability=durability) as database,
        lmdb.open(str(bench.new_path()), map_size=2**30, sync=sync, metasync=metasync) as env,
    ):
        collection = database["default"]
        for new_id, vector in enumerate(split_rows(bench.vectors(range(WRITES))), len(bench.docs)):
            value = vector.terms.tobytes() + vector.weights.tobytes()
            ours.append(seconds_of(partial(collection.add, new_id, vector.as_dict())))
            bare.append(seconds_of(partial(_commit, env, new_id.to_bytes(8), value)))
    return ours, bare


def _commit(env: lmdb.Environment, key: bytes, value: bytes) -> None:
    with env.begin(write=True) as transaction:
        transaction.put(key, value)


def _qdrant(bench: Workbench) -> list[float]:
    with closing(QdrantStore(bench.copy(bench.optimized(QdrantStore)))) as store:
        return [
            seconds_of(store.add([len(bench.docs) + row], bench.vectors(range(row, row + 1))))
            for row in range(min(QDRANT_WRITES, len(bench.docs)))
        ]


def _summary(times: Sequence[float]) -> list[str]:
    return [millis(statistics.mean(times)), millis(statistics.median(times)), millis(max(times))]
