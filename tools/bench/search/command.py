"""Sweeps swdb and its peers, and prints each one's fastest setting at each recall.

Systems: swdb (float16, integer ids and terms), swdb-defaults (float32, string ids and terms,
generated metadata and text), seismic, seismic-graph, sindi and qdrant. A swdb system takes
collection settings after a colon: swdb:budget=2, or swdb:build.knn=10,build.block_size=16.
"""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.corpus import read_csr, split_rows
from tools.bench.recall import exact_answers
from tools.bench.search import tables
from tools.bench.search.comparison import Grid, Tuned, Workload, measure_together, tune
from tools.bench.search.sweep import Point
from tools.bench.systems import catalog, engine
from tools.bench.systems.base import Index

ABLATION_TARGETS = [percent / 100 for percent in range(90, 100)]
# Each arm's `ordered` and `graph`.
ABLATION_ARMS = {
    "plain": (False, False),
    "ordered": (True, False),
    "graph": (False, True),
    "both": (True, True),
}


def run(args: argparse.Namespace) -> None:
    arguments.restart_with_huge_heap()
    cache = Cache(args.cache, args.rebuild)
    docs = read_csr(args.docs, args.rows)
    systems = {name: catalog.load(name, cache, docs) for name in args.systems}
    facts = [
        f"{len(docs):,} documents, k={args.k}, one thread, called from a Python loop",
        "Settings are chosen on half of the queries. Recall and time are those of the other half",
        f"Times are means a query, and the median of {args.passes} interleaved passes",
    ]
    packages = sorted({catalog.PEERS[name] for name in systems if name in catalog.PEERS})
    report.print_header("Search", facts, packages)

    sweeps = {}
    for path in args.queries:
        queries = read_csr(path, args.query_rows)
        truths = exact_answers(cache, docs, queries, args.k)
        workload = Workload(split_rows(queries.matrix), truths, args.k)
        title = f"{queries.name} ({len(queries):,})"
        targets = [percent / 100 for percent in args.recalls]
        sweeps[queries.name] = _compare(title, systems, workload, targets, args.passes)
        if args.ablation:
            for name in [name for name in systems if name not in catalog.PEERS]:
                _ablate(f"{title}: ablation of {name}", systems[name][0], workload, args.passes)
    if args.plot:
        from tools.bench.search.plot import save_plot

        save_plot(args.plot, sweeps, args.k)


def _compare(
    title: str,
    systems: Mapping[str, Sequence[Index]],
    workload: Workload,
    targets: Sequence[float],
    passes: int,
) -> dict[str, Tuned]:
    tuning, held_out = workload.halves()
    tuned = {
        name: tune(name, _whole_grid(indexes, workload.k), tuning, targets)
        for name, indexes in systems.items()
    }
    chosen: dict[tables.Cell, Point] = {}
    for name, indexes in systems.items():
        choices = tuned[name].choices.items()
        chosen |= {(name, target): point for target, point in choices}
        if isinstance(index := indexes[0], engine.SwdbIndex):
            chosen[name, None] = tuning.measure(index, {})
            if index.variant.strings:
                chosen |= {(f"{name} + payload", t): _with_payload(point) for t, point in choices}
    measured = measure_together(chosen, held_out, passes)
    names = list(dict.fromkeys([*systems, *(name for name, _ in measured)]))
    names.sort(key=lambda name: name in catalog.PEERS)
    for target in targets:
        tables.print_target(title, names, target, measured)
    tables.print_no_options(title, measured)
    return tuned


def _ablate(title: str, index: Index, workload: Workload, passes: int) -> None:
    tuning, held_out = workload.halves()
    chosen: dict[tables.Cell, Point] = {}
    for arm, (ordered, graph) in ABLATION_ARMS.items():
        ladders = engine.grid(workload.k, ordered=ordered, graph=graph)
        tuned = tune(arm, [(index, ladder) for ladder in ladders], tuning, ABLATION_TARGETS)
        chosen |= {(arm, target): point for target, point in tuned.choices.items()}
    measured = measure_together(chosen, held_out, passes)
    tables.print_ablation(title, list(ABLATION_ARMS), ABLATION_TARGETS, measured)


def _whole_grid(indexes: Sequence[Index], k: int) -> Grid:
    return [(index, ladder) for index in indexes for ladder in index.ladders(k)]


def _with_payload(point: Point) -> Point:
    return replace(point, setting={**point.setting, "payload": True})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    arguments.add_cache_options(parser, ["swdb", *catalog.PEERS, "exact"])
    add("--systems", nargs="+", default=["swdb", *catalog.PEERS], type=_system, metavar="NAME")
    add("-k", type=arguments.positive, default=10, metavar="N", help="hits a query (10)")
    add("--recalls", nargs="+", type=float, default=[90, 95, 99], metavar="PERCENT")
    add("--query-rows", type=arguments.positive, default=1000, metavar="N", help="of each (1000)")
    add("--passes", type=arguments.positive, default=5, metavar="N", help="timed passes (5)")
    add("--ablation", action="store_true", help="also swdb with ordering and graph off and on")
    add("--plot", type=Path, metavar="FILE", help="draw recall against latency (.svg, .png)")


def _system(name: str) -> str:
    if name not in catalog.PEERS:
        try:
            catalog.parse_variant(name)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
    return name
