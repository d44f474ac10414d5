"""Asks for each recall at each k, with and without tuning, and measures recall and latency.

Latency is compared with that of the best setting that a sweep finds. The sweep chooses on the very
queries that are reported, whereas `tune` is given other queries.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import swdb
from tools.bench import arguments, report
from tools.bench.corpus import Matrix, Vector, read_csr, slices, split_rows
from tools.bench.recall import truth_of
from tools.bench.search import sweep
from tools.bench.search.comparison import Workload
from tools.bench.systems import engine, grids
from tools.bench.systems.base import Build, LocalIndex, Series, Setting
from tools.bench.targets.scenarios import LOTS, NAMES, Scenario, scenarios
from tools.bench.timing import Call

TARGETS = (0.9, 0.95, 0.99)
# For each k, the most queries that are measured.
QUERIES = {1: 1500, 10: 800, 100: 250, 1000: 80}
TUNING_QUERIES = 500
PASSES = 3
UNMEASURED = Build({}, 0, 0.0)


@dataclass(eq=False)
class Searched(LocalIndex):
    """A collection as an `Index`, whose setting is a `recall` or the fields of `SearchParams`."""

    collection: swdb.Collection
    where: Mapping[str, Any] | None
    build: Build = UNMEASURED

    def grid(self, k: int) -> list[Series]:
        return [*grids.current_grid(self.collection, k), [{"recall": 1.0}]]

    def request(self, query: Vector, k: int, setting: Setting) -> Call:
        options = engine.search_options(setting)
        return partial(self.collection.search, query.as_dict(), k, where=self.where, **options)

    def rows(self, answer: Any) -> list[int]:
        return [hit.id for hit in answer]


def run(args: argparse.Namespace) -> None:
    docs, query_sets = read_csr(args.docs, args.rows), [read_csr(path) for path in args.queries]
    facts = [f"float16, one thread; tuned on {TUNING_QUERIES} other queries"]
    report.print_header("Asking for a recall", facts, [])
    rows = []
    for title, scenario in scenarios(docs, query_sets, args.only):
        with tempfile.TemporaryDirectory(dir=args.scratch) as name:
            for row in _measure(scenario, Path(name)):
                rows.append([title, *row])
                print(*rows[-1], file=sys.stderr)
    columns = [f"{state} {target}" for state in ("untuned", "tuned") for target in TARGETS]
    note = "Each cell has the recall measured, and the latency over that of the best swept setting."
    report.print_table("Recall and latency", ["data", "queries", "k", *columns], rows, note)


def _measure(scenario: Scenario, folder: Path) -> Iterator[list[str]]:
    with swdb.open(folder / "untuned", durability="off", maintenance="manual") as database:
        untuned = Searched(_fill(database, scenario), scenario.where)
        database.backup(folder / "tuned")
        with swdb.open(folder / "tuned", durability="off", maintenance="manual") as copy:
            tuned = Searched(copy["default"], scenario.where)
            for name, queries in scenario.query_sets.items():
                order = np.random.default_rng(0).permutation(queries.shape[0])
                count = min(TUNING_QUERIES, len(order) // 2)
                tuned.collection.tune(queries[order[:count]])
                for k, most in QUERIES.items():
                    workload = _workload(untuned, queries[order[count : count + most]], k)
                    yield [name, f"{k:,}", *_compare(workload, untuned, tuned)]


def _fill(database: swdb.Database, scenario: Scenario) -> swdb.Collection:
    count, rng = scenario.docs.shape[0], np.random.default_rng(0)
    build = swdb.BuildParams(wave_rows=1)
    collection = database.collection(precision="float16", build=build, **scenario.settings)
    for rows in slices(count, engine.BATCH_ROWS):
        lots = [{"lot": lot} for lot in rng.integers(LOTS, size=len(rows)).tolist()]
        vectors = scenario.docs[rows.start : rows.stop]
        collection.add(rows, vectors, metadata=lots if scenario.where else None)
    collection.optimize()
    collection.delete(rng.permutation(count)[: int(scenario.deleted * count)])
    return collection


def _workload(searched: Searched, queries: Matrix, k: int) -> Workload:
    """The truth is swdb's exact search, which the tests compare with brute force."""
    found = searched.collection.search_batch(
        queries, k + 20 + k // 10, where=searched.where, recall=1.0, payload=False
    )
    return Workload(split_rows(queries), [truth_of(hits, k) for hits in found], k)


def _compare(workload: Workload, untuned: Searched, tuned: Searched) -> Sequence[str]:
    grid = [(untuned, series) for series in untuned.grid(workload.k)]
    points = [x for series in sweep.climb(grid, workload.measure, TARGETS) for x in series]
    chosen: dict[tuple[str, float], sweep.Point] = {}
    for target in TARGETS:
        reaching = sorted((x for x in points if x.recall >= target), key=lambda x: x.seconds)
        chosen |= {(f"swept {i}", target): point for i, point in enumerate(reaching[:2])}
        for state, searched in (("untuned", untuned), ("tuned", tuned)):
            chosen[state, target] = workload.measure(searched, {"recall": target})
    measured = dict(zip(chosen, workload.retime(list(chosen.values()), PASSES), strict=True))
    cells = []
    for state in ("untuned", "tuned"):
        for target in TARGETS:
            swept = [x for (kind, at), x in measured.items() if at == target and "swept" in kind]
            point, best = measured[state, target], min(x.seconds for x in swept)
            cells.append(f"{point.recall:.3f}, {report.ratio(point.seconds, best)}×")
    return cells


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", nargs="+", type=arguments.existing_file, metavar="QUERIES.csr")
    add("--only", nargs="+", choices=NAMES, default=list(NAMES), metavar="SCENARIO")
    add("--scratch", type=Path, metavar="DIR", help="where to build (the temporary directory)")
