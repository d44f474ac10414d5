"""Loads some systems side by side, and measures each of them on every query set."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

from tools.bench.cache import Cache
from tools.bench.corpus import read_csr
from tools.bench.search.comparison import Workload, tune
from tools.bench.search.sweep import Bracket, frontier
from tools.bench.systems import catalog, grids
from tools.bench.systems.base import Build, Index, Setting
from tools.bench.systems.catalog import System

ABLATION_TARGETS = [percent / 100 for percent in range(90, 100)]
# Each arm's values of `ordered` and `graph`.
ABLATION_ARMS = {
    "plain": (False, False),
    "ordered": (True, False),
    "graph": (False, True),
    "both": (True, True),
}
WITH_PAYLOAD = " + payload"
# The target under which a search with no options is filed. Every search reaches it.
NO_OPTIONS = 0.0

# A system or an arm of the ablation, and a target recall.
Cell: TypeAlias = tuple[str, float]


@dataclass(frozen=True)
class Job:
    """All that a process needs in order to measure any of the systems."""

    docs: Path
    rows: int | None
    cache: Cache
    release: Path | None
    workloads: Mapping[str, Workload]
    targets: Sequence[float]
    passes: int
    ablation: bool


@dataclass(frozen=True)
class Latency:
    """What the report keeps of a `Bracket`. It holds no index, so it can leave its process."""

    seconds: float
    recalls: Sequence[float]
    settings: Sequence[Setting]
    build: Build


@dataclass(frozen=True)
class Results:
    """The results for one query set. A frontier is a list of pairs of recall and seconds."""

    latencies: dict[Cell, Latency] = field(default_factory=dict)
    frontiers: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    ablations: dict[str, dict[Cell, Latency]] = field(default_factory=dict)

    def update(self, other: "Results") -> None:
        self.latencies.update(other.latencies)
        self.frontiers.update(other.frontiers)
        self.ablations.update(other.ablations)


def measure(job: Job, systems: Sequence[System]) -> dict[str, Results]:
    """Returns the results for each query set. All the systems are in memory at once."""
    docs = read_csr(job.docs, job.rows)
    with ExitStack() as stack:
        loaded = [(x, catalog.load(x, job.cache, docs, job.release, stack)) for x in systems]
        return {name: _compare(job, loaded, workload) for name, workload in job.workloads.items()}


def _compare(
    job: Job, loaded: Sequence[tuple[System, Sequence[Index]]], workload: Workload
) -> Results:
    results, held_out = Results(), workload.halves()[1]
    chosen: dict[Cell, Bracket] = {}
    for system, indexes in loaded:
        grid = [(index, series) for index in indexes for series in index.grid(workload.k)]
        tuned = tune(system.name, grid, workload, job.targets)
        results.frontiers[system.name] = [(x.recall, x.seconds) for x in frontier(tuned.points)]
        for target, bracket in tuned.brackets.items():
            chosen[system.name, target] = bracket
            if not system.is_peer and system.variant.strings:
                chosen[system.name + WITH_PAYLOAD, target] = _with_payload(bracket)
        if not system.is_peer:
            default = held_out.measure(indexes[0], {})
            chosen[system.name, NO_OPTIONS] = Bracket(NO_OPTIONS, [default])
            if job.ablation:
                results.ablations[system.name] = _ablate(indexes[0], workload, job.passes)
    results.latencies.update(timed_latencies(chosen, workload, job.passes))
    return results


def _ablate(index: Index, workload: Workload, passes: int) -> dict[Cell, Latency]:
    chosen: dict[Cell, Bracket] = {}
    for arm, (ordered, graph) in ABLATION_ARMS.items():
        grid = [(index, x) for x in grids.traversal(workload.k, ordered=ordered, graph=graph)]
        tuned = tune(arm, grid, workload, ABLATION_TARGETS)
        chosen |= {(arm, target): bracket for target, bracket in tuned.brackets.items()}
    return timed_latencies(chosen, workload, passes)


def timed_latencies(
    chosen: Mapping[Cell, Bracket], workload: Workload, passes: int
) -> dict[Cell, Latency]:
    """Times all the brackets in turns, on the held-out half of the queries."""
    return {
        cell: Latency(
            bracket.seconds,
            [point.recall for point in bracket.points],
            [point.setting for point in bracket.points],
            bracket.points[0].index.build,
        )
        for cell, bracket in workload.halves()[1].retime_brackets(chosen, passes).items()
    }


def _with_payload(bracket: Bracket) -> Bracket:
    points = [replace(x, setting={**x.setting, "payload": True}) for x in bracket.points]
    return replace(bracket, points=points)
