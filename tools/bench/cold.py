"""Measures what swdb reads from the disk when none of its file is in the page cache. Linux only.

Each run starts a new process, which opens the database and answers one query with no options. It
then answers more queries, and evicts the whole file before each of them. The bytes are those that
the kernel read from the disk for the process, so they include read-ahead. The cache directory must
be on a real disk, and no other process may have the databases open.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from tools.bench import arguments, page_cache, report
from tools.bench.cache import Cache, Entry
from tools.bench.corpus import Vector, read_csr, split_rows
from tools.bench.interpreter import Interpreter
from tools.bench.systems import catalog, engine, release
from tools.bench.systems.base import disk_bytes

K = 10

# The bytes that a step read from the disk, and the seconds that it took.
Cost = tuple[int, float]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add, system = parser.add_argument, partial(catalog.parse_system, kinds=list(catalog.VARIANTS))
    add("queries", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", "release"])
    add("--systems", nargs="+", default=[system("swdb")], type=system, metavar="NAME")
    catalog.add_release_option(parser)
    arguments.add_query_rows(parser, 20)
    add("--passes", type=arguments.positive, default=3, metavar="N", help="new processes (3)")


def run(args: argparse.Namespace) -> None:
    docs, cache = read_csr(args.docs, args.rows), Cache(args.cache, args.rebuild)
    queries = split_rows(read_csr(args.queries, args.query_rows).matrix)
    facts = [f"{len(docs):,} documents, k={K}", *catalog.release_facts(args.systems, args.release)]
    report.print_header("Cold start", facts, [])
    rows = []
    for system in args.systems:
        python = args.release if system.is_release else None
        database = partial(release.cached_database, python) if python else engine.cached_database
        entry = database(cache, docs, system.variant)
        openings, searches = [], []
        for number in range(args.passes):
            first, later = queries[number % len(queries)], queries[number :: args.passes]
            with Interpreter(python) as child:
                opening, *evicted = child.call(_measure, entry, system.variant, first, later)
            openings.append(opening)
            searches += evicted
        size = report.megabytes(disk_bytes(entry.directory))
        rows.append([system.name, size, *_cells(openings), *_cells(searches)])
    columns = ["MB read", "most MB read", "ms"]
    report.print_table(
        "Reading from a cold cache",
        ["system", "MB on disk", *(f"{x}: {y}" for x in ("open", "evicted") for y in columns)],
        rows,
        f"`open` is opening the database and its first answer, in {args.passes} new processes. "
        f"`evicted` is each of {len(queries)} later queries, after evicting the file again. "
        "The figures are means, unless the column says otherwise.",
    )


def _measure(
    entry: Entry, variant: engine.Variant, first: Vector, later: Sequence[Vector]
) -> list[Cost]:
    """Returns the cost of opening with the first query, and then that of each later query."""
    path = entry.directory / "data.mdb"
    opened = []

    def open_and_answer() -> None:
        opened.append(engine.SwdbIndex(entry, variant))
        opened[0].request(first, K, {})()

    costs = [_cold_cost(path, open_and_answer)]
    return costs + [_cold_cost(path, opened[0].request(query, K, {})) for query in later]


def _cold_cost(path: Path, step: Callable[[], object]) -> Cost:
    page_cache.evict(path)
    before, start = page_cache.bytes_read(), time.perf_counter()
    step()
    seconds = time.perf_counter() - start
    return page_cache.bytes_read() - before, seconds


def _cells(costs: Sequence[Cost]) -> list[str]:
    sizes, times = zip(*costs, strict=True)
    read = [f"{size / 1e6:,.3f}" for size in (statistics.mean(sizes), max(sizes))]
    return [*read, report.millis(statistics.mean(times))]
