"""Compares a corpus on two Dask workers of this machine with one collection of the same rows.

The shards' own time is that of `search_batch` in the workers' processes, with both running at once.
"""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import swdb
from swdb.integrations.dask import ShardedCollection
from tools.bench import arguments, report
from tools.bench.corpus import Matrix, read_csr, slices
from tools.bench.recall import recall, truth_of
from tools.bench.systems.engine import BATCH_ROWS
from tools.bench.timing import seconds_of

K = 10
PASSES = 9
SINGLES = 100
SMALL_BATCHES = (10, 100, 1000)


def run(args: argparse.Namespace) -> None:
    from distributed import Client, LocalCluster

    docs = read_csr(args.docs, args.rows).matrix
    facts = [f"{docs.shape[0]:,} documents, float16, k={K}, no payload, one thread per shard"]
    report.print_header("Shards", facts, ["distributed"])
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    start_cluster: Any = partial(LocalCluster, n_workers=2, threads_per_worker=1, **options)
    connect: Any = Client
    with (
        tempfile.TemporaryDirectory() as folder,
        start_cluster() as cluster,
        connect(cluster) as client,
        swdb.open(Path(folder, "whole")) as database,
    ):
        paths = {name: Path(folder, f"shard-{name}") for name in range(2)}
        sharded = ShardedCollection(client, paths, precision="float16")
        whole = database.collection(precision="float16")
        seconds = [f"{seconds_of(partial(_fill, x, docs)):.1f}" for x in (whole, sharded)]
        report.print_table("Adding and optimizing, s", ["one collection", "two shards"], [seconds])
        own = partial(_own_seconds, client, paths)
        rows = []
        for queries in map(read_csr, args.queries):
            for size in (1, *(x for x in SMALL_BATCHES if x < len(queries)), len(queries)):
                rows.append([queries.name, *_compare(whole, sharded, own, queries.matrix, size)])
        columns = ["queries", "batch", "recall", "sharded, µs", "shards' own, µs", "ratio"]
        note = f"Times are for each query, and the median of {PASSES} interleaved passes."
        report.print_table("Search", [*columns, "one collection, one thread, µs"], rows, note)


def _fill(collection: swdb.Collection | ShardedCollection, docs: Matrix) -> None:
    for rows in slices(docs.shape[0], BATCH_ROWS):
        collection.add(rows, docs[rows.start : rows.stop])
    collection.optimize()


def _compare(
    whole: swdb.Collection,
    sharded: ShardedCollection,
    own: Callable[[list[Matrix]], float],
    queries: Matrix,
    size: int,
) -> list[str]:
    count = min(queries.shape[0] // size, max(1, SINGLES // size))
    batches = [queries[i * size : (i + 1) * size] for i in range(count)]
    found = [hits for batch in batches for hits in sharded.search_batch(batch, payload=False)]
    exact = whole.search_batch(queries[: len(found)], 3 * K, recall=1.0, payload=False)
    share = recall([truth_of(hits, K) for hits in exact], [[int(x.id) for x in y] for y in found])
    del found, exact
    ways: list[Callable[[list[Matrix]], float]]
    ways = [partial(_seconds, sharded), own, partial(_seconds, whole)]
    passes = [[way(batches) / count / size for way in ways] for _ in range(PASSES)]
    through, alone, single = map(statistics.median, zip(*passes, strict=True))
    times = [report.micros(through), report.micros(alone), report.ratio(through, alone)]
    return [f"{size:,}", f"{share:.2%}", *times, report.micros(single)]


def _seconds(collection: swdb.Collection | ShardedCollection, batches: list[Matrix]) -> float:
    search = partial(collection.search_batch, payload=False, threads=1)
    return sum(seconds_of(partial(search, batch)) for batch in batches)


def _own_seconds(client: Any, paths: dict[int, Path], batches: list[Matrix]) -> float:
    """Returns the seconds that the slower shard takes."""

    def timed(name: int) -> float:
        task = partial(_shard_seconds, paths[name], batches)
        return float(client.submit(task, workers=[name], pure=False).result())

    with ThreadPoolExecutor(len(paths)) as pool:
        return max(pool.map(timed, paths))


def _shard_seconds(path: Path, batches: list[Matrix]) -> float:
    return _seconds(_opened(path), batches)


@cache
def _opened(path: Path) -> swdb.Collection:
    return swdb.open(path, readonly=True)["default"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    parser.add_argument("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
