"""Measures whether the space of replaced records is used again."""

from contextlib import closing

import numpy as np

from tools.bench.corpus import slices
from tools.bench.live.stores import STORES, Store, settle
from tools.bench.live.workbench import BATCH_ROWS, Workbench
from tools.bench.report import megabytes, print_table, ratio
from tools.bench.systems.base import disk_bytes

RECORDS = 100_000
ROUNDS = 10


def run(bench: Workbench) -> None:
    count = min(RECORDS, len(bench.docs))
    rows = []
    for kind in STORES:
        fresh = _fresh_bytes(bench, kind, count)
        sizes = _bytes_by_round(bench, kind, count)
        rows.append([kind.name, megabytes(fresh), *map(megabytes, sizes), ratio(max(sizes), fresh)])
    rounds = [str(number) for number in range(1, ROUNDS + 1)]
    print_table(
        f"Replacing all of {count:,} records {ROUNDS} times over",
        ["system", "fresh copy", "loaded", *rounds, "largest ÷ fresh"],
        rows,
        f"MB on disk after each round of batches of {BATCH_ROWS:,}, once indexing has caught up. "
        "The fresh copy is compact: swdb's `backup`, or a new shard, of the optimized records.",
    )


def _fresh_bytes(bench: Workbench, kind: type[Store], count: int) -> int:
    with closing(kind(bench.new_path(), background=False)) as store:
        store.add(range(count), bench.vectors(range(count)))()
        store.optimize()
        return store.compact_bytes(bench.new_path())


def _bytes_by_round(bench: Workbench, kind: type[Store], count: int) -> list[int]:
    rng = np.random.default_rng(0)
    sizes = []
    with closing(kind(bench.new_path())) as store:
        for _ in range(1 + ROUNDS):
            # The same vectors get other ids, so every record changes and the live size does not.
            vectors = bench.docs.matrix[rng.permutation(count)]
            for ids in slices(count, BATCH_ROWS):
                store.upsert(ids, vectors[ids.start : ids.stop])()
            settle(store)
            sizes.append(disk_bytes(store.path))
    return sizes
