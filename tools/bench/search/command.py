"""Sweeps swdb and its peers, and prints each one's latency at exactly each recall.

The systems are:

  swdb              float16 weights, with int ids and terms
  swdb-defaults     the default settings, with string ids and terms, metadata and text
  release           `swdb` as it was released, run by the interpreter that --release names
  release-defaults  the same for `swdb-defaults`
  seismic           Seismic's SeismicIndexRaw
  seismic-graph     the same with its graph, which is the paper's SeismicWave
  seismic-vbyte     Seismic's SeismicIndexDotVByte
  sindi             SINDI, with three builds unless settings are given
  qdrant            Qdrant Edge, whose search is exact

Build settings follow a colon, as in swdb:budget=2,build.knn=10 or seismic:n_postings=8000. To tune
a peer, name it several times with different settings. Every build is cached.
"""

import argparse
from pathlib import Path

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import read_csr, split_rows
from tools.bench.interpreter import in_new_process
from tools.bench.recall import exact_answers
from tools.bench.search import tables
from tools.bench.search.comparison import Workload
from tools.bench.search.measuring import Job, Results, measure
from tools.bench.systems import catalog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add, systems = parser.add_argument, list(map(catalog.parse_system, ["swdb", *catalog.PEERS]))
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", "release", *catalog.PEERS, "exact"])
    add("--systems", nargs="+", default=systems, type=catalog.parse_system, metavar="NAME")
    catalog.add_release_option(parser)
    add("-k", type=arguments.positive, default=10, metavar="N", help="hits per query (10)")
    arguments.add_recalls(parser)
    arguments.add_query_rows(parser, 1000)
    add("--passes", type=arguments.positive, default=5, metavar="N", help="timed passes (5)")
    add("--in-turn", action="store_true", help="keep only one system in memory at a time")
    add("--ablation", action="store_true", help="also turn swdb's ordering and graph off and on")
    add("--plot", type=Path, metavar="FILE", help="draw recall against latency (.svg, .png)")


def run(args: argparse.Namespace) -> None:
    arguments.restart_with_huge_heap()
    order = "one system after another" if args.in_turn else "interleaved between the systems"
    facts = [
        f"{len(read_csr(args.docs, args.rows)):,} documents, k={args.k}, one thread, called from "
        "a Python loop",
        "Half of the queries choose a series of settings, and the other half are measured",
        "Each time is interpolated between the two settings on either side of the recall",
        f"A setting's time is the median of {args.passes} passes, {order}",
        *catalog.release_facts(args.systems, args.release),
    ]
    packages = {catalog.PEERS[system.kind] for system in args.systems if system.is_peer}
    report.print_header("Search", facts, sorted(packages))
    job = _job(args)
    results = _measure_in_turn(job, args) if args.in_turn else measure(job, args.systems)
    for name, found in results.items():
        title = f"{name} ({len(job.workloads[name].queries):,})"
        tables.print_results(title, args.systems, job.targets, found)
    if args.plot:
        from tools.bench.search.plot import save_plot

        save_plot(args.plot, results, args.k)


def _job(args: argparse.Namespace) -> Job:
    """Finds the exact answers before any index is loaded, because that takes a lot of memory."""
    cache, docs = Cache(args.cache, args.rebuild), read_csr(args.docs, args.rows)
    workloads = {}
    for path in args.queries:
        queries = read_csr(path, args.query_rows)
        name = str(path) if queries.name in workloads else queries.name
        truths = exact_answers(cache, docs, queries, args.k)
        workloads[name] = Workload(split_rows(queries.matrix), truths, args.k)
    options = args.recalls, args.passes, args.ablation
    return Job(args.docs, args.rows, cache, args.release, workloads, *options)


def _measure_in_turn(job: Job, args: argparse.Namespace) -> dict[str, Results]:
    """Gives each system a process of its own, whose end frees all of the system's memory."""
    results = {name: Results() for name in job.workloads}
    for system in args.systems:
        for name, found in in_new_process(measure, job, [system]).items():
            results[name].update(found)
    return results
