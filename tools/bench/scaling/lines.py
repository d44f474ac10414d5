"""Counts the cache lines that a query reads, and shows how much of its time they explain."""

import statistics
from collections import Counter
from functools import partial

import numpy as np

from tools.bench.report import micros, print_table, ratio
from tools.bench.scaling.setting import Setup
from tools.bench.systems.engine import cached_index
from tools.bench.timing import interleaved, mean_seconds, seconds_of

STRUCTURES = ("summaries", "sketches", "impacts", "rows")
PASSES = 5
PROBES = 200_000


def run(setup: Setup) -> None:
    index, rows = cached_index(setup.cache, setup.docs, setup.variant), []
    for queries in setup.query_sets:
        bracket, workload = setup.fastest(index, setup.docs, queries)
        setting, before = bracket.points[-1].setting, _lines_read()
        calls = [index.request(query, workload.k, setting) for query in workload.queries]
        mean_seconds(calls)
        read = _lines_read() - before
        counts = [read[name] / len(calls) for name in STRUCTURES]
        [seconds], line = interleaved([calls], PASSES), _line_seconds(index.build.size_bytes)
        cells = [f"{count:,.0f}" for count in (*counts, sum(counts))]
        times = [f"{line * 1e9:.1f}", micros(line * sum(counts)), micros(seconds)]
        rows.append([queries.name, *cells, *times, ratio(seconds, line * sum(counts))])
    print_table(
        "Cache lines per query, at the first setting past 95% recall",
        ["queries", *STRUCTURES, "all", "ns per line", "lines × that, µs", "latency, µs", "ratio"],
        rows,
        "A line's cost is that of NumPy's `take` at random places in an array of the index's size.",
    )


def _lines_read() -> Counter[str]:
    # No public call counts cache lines. The import is here so that no other part depends on it.
    from swdb.search import running

    return sum((Counter(searcher.lines()) for searcher in running._idle), Counter())


def _line_seconds(size: int) -> float:
    array, rng = np.ones(size // 8, np.int64), np.random.default_rng(0)
    probes = [rng.integers(len(array), size=PROBES) for _ in range(PASSES)]
    return statistics.median(seconds_of(partial(array.take, x)) for x in probes) / PROBES
