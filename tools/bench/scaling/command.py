"""Measures swdb against itself, at the fastest setting that reaches 95% recall.

lines   the cache lines that a query reads, against this machine's cost of a line
cores   search_batch and Python threads, against separate processes
growth  latency, build time and memory, for a tenth of the corpus and for all of it
"""

import argparse

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import read_csr
from tools.bench.scaling import cores, growth, lines
from tools.bench.scaling.setting import Setup
from tools.bench.systems import catalog

PARTS = {"lines": lines.run, "cores": cores.run, "growth": growth.run}


def run(args: argparse.Namespace) -> None:
    queries = [read_csr(path, args.query_rows) for path in args.queries]
    variant = catalog.parse_variant(args.system)
    setup = Setup(read_csr(args.docs, args.rows), queries, Cache(args.cache, args.rebuild), variant)
    report.print_header("Scaling", [f"{len(setup.docs):,} documents, {args.system}, k=10"], [])
    for name in args.only:
        PARTS[name](setup)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", "exact"])
    add("--system", default="swdb", metavar="NAME", help="as the search benchmark names it")
    add("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")
    add("--query-rows", type=arguments.positive, default=1000, metavar="N", help="of each (1000)")
