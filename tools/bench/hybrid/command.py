"""Sweeps dense and hybrid search, and prints each system's latency at exactly each recall.

The systems are swdb, qdrant (Qdrant Edge) and zvec. Build settings follow a colon, as in
swdb:precision=float16, qdrant:m=16,quantization=int8 or zvec:quantization=INT4.

The systems fuse in different ways, so each is judged against the exact result of its own fusion.
swdb mixes scaled scores. The peers fuse ranks, by adding 1 / (constant + rank) for each side. They
are measured twice: against the fusion of each side's best 1,000 rows, and against that of each
side's best k alone, which is the least work that a hybrid search can be.
"""

import argparse
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from tools.bench import arguments, report
from tools.bench.cache import Cache
from tools.bench.hybrid import data
from tools.bench.hybrid.data import Pairs
from tools.bench.hybrid.reference import Ranking, exact_answers
from tools.bench.search import tables
from tools.bench.search.comparison import Workload, tune
from tools.bench.search.measuring import Cell, Latency, timed_latencies
from tools.bench.search.sweep import Bracket
from tools.bench.systems.base import Index
from tools.bench.systems.catalog import System, parse_system

# Each system's module in this package, and each peer's package.
MODULES = {"swdb": "engine", "qdrant": "qdrant", "zvec": "zvec"}
PACKAGES = {"qdrant": "qdrant-edge-py", "zvec": "zvec"}
K = 10


@dataclass(frozen=True)
class Contender:
    system: System
    ranking: Ranking
    index: Index

    @property
    def name(self) -> str:
        return f"{self.system.name} ({self.ranking})"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    data.add_options(parser, 400, [*MODULES, "exact"])
    arguments.add_recalls(parser)
    add, system = parser.add_argument, partial(parse_system, kinds=list(MODULES))
    add("--systems", nargs="+", type=system, default=list(map(system, MODULES)), metavar="NAME")
    text = "the constant of the peers' rank fusion (1, which is Qdrant's default)"
    add("--constant", type=arguments.positive, default=1, metavar="N", help=text)


def run(args: argparse.Namespace) -> None:
    arguments.restart_with_huge_heap()
    cache, (docs, query_sets) = Cache(args.cache, args.rebuild), data.read_inputs(args)
    facts = [
        f"{len(docs):,} documents with {docs.dense.shape[1]} dense dimensions, k={K}, one thread",
        "Half of the queries choose a series of settings, and the other half are measured",
        f"A setting's time is the median of {args.passes} passes, in which the systems take turns",
    ]
    packages = {PACKAGES[system.kind] for system in args.systems if system.kind in PACKAGES}
    report.print_header("Dense and hybrid search", facts, sorted(packages))
    contenders = [x for system in args.systems for x in _load(system, cache, docs, args)]
    for queries in query_sets:
        latencies = _measure(contenders, cache, docs, queries, args)
        for side in ("hybrid", "dense"):
            chosen = [x for x in contenders if (x.ranking.kind == "dense") == (side == "dense")]
            _print_latencies(f"{queries.sparse.name}: {side}", chosen, args.recalls, latencies)
    builds = {contender.system.name: contender.index.build for contender in contenders}
    rows = [
        [name, report.megabytes(x.size_bytes), f"{x.seconds:,.1f}", report.options(x.settings)]
        for name, x in builds.items()
    ]
    report.print_table("Builds", ["system", "MB", "CPU s", "settings"], rows)


def _load(system: System, cache: Cache, docs: Pairs, args: argparse.Namespace) -> list[Contender]:
    if system.kind in PACKAGES:
        fusions = [Ranking("rrf", constant=args.constant, depth=depth) for depth in (1000, K)]
    else:
        fusions = [Ranking("scores", args.alpha)]
    rankings = [*fusions, Ranking("dense")]
    module = importlib.import_module(f"tools.bench.hybrid.{MODULES[system.kind]}")
    indexes = module.load(cache, docs, system.settings, rankings)
    return [Contender(system, *pair) for pair in zip(rankings, indexes, strict=True)]


def _measure(
    contenders: Sequence[Contender],
    cache: Cache,
    docs: Pairs,
    queries: Pairs,
    args: argparse.Namespace,
) -> dict[Cell, Latency]:
    pairs, chosen = queries.split(), dict[Cell, Bracket]()
    for contender in contenders:
        workload = Workload(pairs, exact_answers(cache, docs, queries, contender.ranking, K), K)
        grid = [(contender.index, series) for series in contender.index.grid(K)]
        for target, bracket in tune(contender.name, grid, workload, args.recalls).brackets.items():
            chosen[contender.name, target] = bracket
    # Timing needs only the queries, which every workload shares.
    return timed_latencies(chosen, workload, args.passes)


def _print_latencies(
    title: str,
    contenders: Sequence[Contender],
    targets: Sequence[float],
    latencies: Mapping[Cell, Latency],
) -> None:
    rows = []
    for target in targets:
        found = [(x, latencies.get((x.name, target))) for x in contenders]
        ours = [y.seconds for x, y in found if y and x.system.kind not in PACKAGES]
        for contender, latency in found:
            rows.append([f"{target * 100:g}%", contender.name])
            if latency is None:
                rows[-1].append(tables.NOT_REACHED)
                continue
            lead = report.ratio(latency.seconds, min(ours)) if ours else ""
            recalls = " to ".join(f"{recall:.2%}" for recall in latency.recalls)
            rows[-1] += [tables.time_cell(latency), lead, recalls, tables.settings_cell(latency)]
    columns = ["recall", "system", "µs", "this ÷ swdb", "between recalls", "search settings"]
    report.print_table(title, columns, rows, tables.BOUND_NOTE)
