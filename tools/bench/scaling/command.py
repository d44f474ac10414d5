"""Measures swdb against itself, at 95% recall. Choose the parts with --only.

lines   the cache lines that a query reads, against this machine's cost of a line
cores   search_batch and Python threads, against separate processes
growth  latency, build time and memory, for a tenth of the corpus and for all of it
"""

import argparse
from functools import partial

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import read_csr
from tools.bench.scaling import cores, growth, lines
from tools.bench.scaling.setting import Setup
from tools.bench.systems import catalog

PARTS = {"lines": lines.run, "cores": cores.run, "growth": growth.run}


def run(args: argparse.Namespace) -> None:
    queries = [read_csr(path, args.query_rows) for path in args.queries]
    variant = args.system.variant
    setup = Setup(read_csr(args.docs, args.rows), queries, Cache(args.cache, args.rebuild), variant)
    report.print_header("Scaling", [f"{len(setup.docs):,} documents, {args.system.name}, k=10"], [])
    for name in args.only:
        PARTS[name](setup)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", "exact"])
    system = partial(catalog.parse_system, kinds=["swdb", "swdb-defaults"])
    add("--system", default="swdb", type=system, metavar="NAME", help="as `search` names it")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    arguments.add_query_rows(parser, 1000)
