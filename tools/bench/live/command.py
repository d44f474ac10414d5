"""Measures swdb as a live database, compared with Qdrant Edge. Choose the parts with --only:

batches  adding the corpus in durable batches
single   adding one record, compared with a bare LMDB commit
churn    recall and latency after adding, replacing and deleting
merge    searches and writes while a merge runs
filters  random filters and filters tied to content, on first and repeated use
exact    exact search with index="flat"
rewrite  the size on disk as every record is replaced again and again
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import read_csr
from tools.bench.live import batches, churn, exact, filters, merging, rewriting, single
from tools.bench.live.stores import K
from tools.bench.live.workbench import Workbench
from tools.bench.timing import seconds_of

PARTS = {
    "batches": batches.run,
    "single": single.run,
    "churn": churn.run,
    "merge": merging.run,
    "filters": filters.run,
    "exact": exact.run,
    "rewrite": rewriting.run,
}


def run(args: argparse.Namespace) -> None:
    arguments.restart_with_huge_heap()
    docs, queries = read_csr(args.docs, args.rows), read_csr(args.queries, args.query_rows)
    facts = [
        f"{len(docs):,} documents, {len(queries):,} of {queries.name}, k={K}, one search thread",
        "swdb has its default settings. Qdrant Edge is flushed after each write",
    ]
    report.print_header("Live database", facts, ["qdrant-edge-py"])
    cache = Cache(args.cache, args.rebuild)
    # The stores go beside the cache, because the temporary directory may not be on a real disk.
    with tempfile.TemporaryDirectory(prefix="scratch-", dir=args.cache) as scratch:
        bench = Workbench(docs, queries, cache, Path(scratch))
        for name in args.only:
            seconds = seconds_of(partial(PARTS[name], bench))
            bench.clear()
            print(f"{name} took {seconds:.0f} s", file=sys.stderr)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", "qdrant", "exact"])
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    arguments.add_query_rows(parser, 500)
