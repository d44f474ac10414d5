"""Measures a database in which each of many tenants has a small collection. Linux only.

It searches all the collections in turn, and compares that with searching one of them as often. It
then opens the database and writes one record, and compares that with a database that has no other
collections. The documents are used again from the start if the corpus is too small.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import numpy as np

import swdb
from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import Vectors, read_csr, split_rows
from tools.bench.interpreter import in_new_process
from tools.bench.startup.process import anonymous_bytes
from tools.bench.timing import interleaved, seconds_of

# The collection that takes the timed write.
ACTIVE = "active"
OPENINGS = 9

Query = dict[int, float]


@dataclass(frozen=True)
class Searches:
    """Mean seconds per search. Each pair has the time for one collection, then for all in turn."""

    kept: Sequence[float]
    looked_up: Sequence[float]
    first_seconds: float
    bytes_per_collection: float


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add, positive = parser.add_argument, arguments.positive
    add("queries", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb"])
    add("--collections", type=positive, default=10_000, metavar="N", help="tenants (10,000)")
    add("--records", type=positive, default=100, metavar="N", help="records per collection (100)")
    add("--passes", type=positive, default=5, metavar="N", help="timed passes (5)")


def run(args: argparse.Namespace) -> None:
    docs, cache = read_csr(args.docs, args.rows), Cache(args.cache, args.rebuild)
    queries = [query.as_dict() for query in split_rows(read_csr(args.queries, 1000).matrix)]
    fact = f"{args.collections:,} collections of {args.records:,} records, default settings, k=10"
    report.print_header("Many collections", [fact], [])
    empty, full = (_database(cache, docs, n, args.records) for n in (0, args.collections))
    _print_searches(in_new_process(_search, full, args.collections, queries, args.passes), args)
    # The first round only warms the page cache.
    rounds = [
        [in_new_process(_open_and_write, path, queries[0]) for path in (empty, full)]
        for _ in range(1 + OPENINGS)
    ]
    medians = np.median(rounds[1:], axis=0).T.tolist()
    report.print_table(
        "Opening the database and writing one record",
        ["", "no idle collections, ms", f"{args.collections:,} idle, ms", "ratio"],
        [
            [name, report.millis(none), report.millis(many), report.ratio(many, none)]
            for name, (none, many) in zip(["open and write", "and close"], medians, strict=True)
        ],
        f"Each time is the median of {OPENINGS} interleaved runs, each in a new process.",
    )


def _print_searches(found: Searches, args: argparse.Namespace) -> None:
    ways = {"handles are kept": found.kept, "db[name] for each search": found.looked_up}
    report.print_table(
        "Searching",
        ["", "one collection, µs", f"{args.collections:,} in turn, µs", "ratio"],
        [
            [name, report.micros(one), report.micros(many), report.ratio(many, one)]
            for name, (one, many) in ways.items()
        ],
        f"Each time is the median of {args.passes} interleaved passes. The first search of a "
        f"collection took {report.micros(found.first_seconds)} µs. With every handle kept, each "
        f"collection took {found.bytes_per_collection / 1e3:,.1f} KB of memory besides the map.",
    )


def _database(cache: Cache, docs: Vectors, collections: int, records: int) -> Path:
    def fill(directory: Path) -> None:
        with swdb.open(directory, durability="off") as database:
            database.collection(ACTIVE)
            for tenant in range(collections):
                rows = np.arange(tenant * records, (tenant + 1) * records) % len(docs)
                database.collection(_name(tenant)).add(range(records), docs.matrix[rows])

    key = {"docs": docs.fingerprint, "version": swdb.__version__, "tenants": [collections, records]}
    return cache.entry("swdb", key, lambda folder: seconds_of(partial(fill, folder))).directory


def _name(tenant: int) -> str:
    return f"tenant-{tenant}"


def _search(path: Path, count: int, queries: list[Query], passes: int) -> Searches:
    names, asked = list(map(_name, range(count))), list(islice(cycle(queries), count))
    with swdb.open(path) as database:
        # What only the first search of a process allocates is not a cost of each collection.
        database[names[0]].search(queries[0])
        before = anonymous_bytes(os.getpid())
        handles = [database[name] for name in names]

        def kept(tenant: int, query: Query) -> object:
            return handles[tenant].search(query)

        def looked_up(tenant: int, query: Query) -> object:
            return database[names[tenant]].search(query)

        def one_and_all(search: Callable[[int, Query], object]) -> list[float]:
            one = [partial(search, 0, query) for query in asked]
            return interleaved([one, [partial(search, *x) for x in enumerate(asked)]], passes)

        first = statistics.mean(seconds_of(partial(kept, *x)) for x in enumerate(asked))
        grown = anonymous_bytes(os.getpid()) - before
        return Searches(one_and_all(kept), one_and_all(looked_up), first, grown / count)


def _open_and_write(path: Path, vector: Query) -> tuple[float, float]:
    """Returns the seconds until the write has committed, and until the database is closed."""
    start = time.perf_counter()
    with swdb.open(path) as database:
        database[ACTIVE].upsert(0, vector)
        written = time.perf_counter()
    return written - start, time.perf_counter() - start
