"""Compares searching on every core with as many processes, which share only the file."""

import multiprocessing
import os
import statistics
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from multiprocessing.synchronize import Barrier
from typing import Any

import swdb
from tools.bench.report import print_table, ratio
from tools.bench.scaling.setting import K, Setup
from tools.bench.systems.engine import cached_database, cached_index, search_options
from tools.bench.timing import seconds_of

PASSES = 9
REPEATS = 4
CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def run(setup: Setup) -> None:
    index, rows = cached_index(setup.cache, setup.docs, setup.variant), []
    path = cached_database(setup.cache, setup.docs, setup.variant).directory
    with swdb.open(path, readonly=True) as database:
        for queries in setup.query_sets:
            bracket, workload = setup.fastest(index, setup.docs, queries)
            vectors = [query.as_dict() for query in workload.queries] * REPEATS
            rates = _rates(database["default"], vectors, search_options(bracket.points[-1].setting))
            shares = [ratio(rates[name], rates["processes"]) for name in ("batch", "threads")]
            rows.append([queries.name, *(f"{rate:,.0f}" for rate in rates.values()), *shares])
    columns = ["one thread", "processes", "search_batch", "threads"]
    print_table(
        f"Queries per second on {CORES} cores, at the first setting past 95% recall",
        ["queries", *columns, "search_batch ÷ processes", "threads ÷ processes"],
        rows,
        f"The median of {PASSES} interleaved passes.",
    )


def _rates(
    collection: swdb.Collection, vectors: list[dict[int, float]], options: dict[str, Any]
) -> dict[str, float]:
    # Each core starts at another query, so that none finds in the cache what another has just read.
    steps = [len(vectors) // REPEATS * i // CORES for i in range(CORES)]
    shares = [vectors[step:] + vectors[:step] for step in steps]

    def loop(share: list[dict[int, float]]) -> None:
        for vector in share:
            collection.search(vector, K, **options)

    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(CORES + 1)
    children = [context.Process(target=_serve, args=(barrier, partial(loop, x))) for x in shares]
    for child in children:
        child.start()
    everything = [vector for share in shares for vector in share]
    with ThreadPoolExecutor(CORES) as pool:
        ways: dict[str, Callable[[], object]] = {
            "one": lambda: loop(everything),
            "processes": lambda: (barrier.wait(), barrier.wait()),
            "batch": lambda: collection.search_batch(everything, K, threads=CORES, **options),
            "threads": lambda: list(pool.map(loop, shares)),
        }
        passes = [{name: seconds_of(way) for name, way in ways.items()} for _ in range(1 + PASSES)]
    for child in children:
        child.join()
    return {name: len(everything) / statistics.median(x[name] for x in passes[1:]) for name in ways}


def _serve(barrier: Barrier, work: Callable[[], None]) -> None:
    for _ in range(1 + PASSES):
        barrier.wait()
        work()
        barrier.wait()
