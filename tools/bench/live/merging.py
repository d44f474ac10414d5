"""Measures searches and writes while a large merge runs on another thread."""

import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from tools.bench.corpus import slices
from tools.bench.live.stores import STORES, Store
from tools.bench.live.workbench import BULK_ROWS, Workbench
from tools.bench.report import micros, millis, print_table, ratio
from tools.bench.timing import seconds_of

# This is more than the share of deleted rows at which both systems rewrite a segment.
REPLACED_SHARE = 0.3
WRITE_EVERY_SECONDS = 0.1
IDLE_SECONDS = 4.0


@dataclass
class Phase:
    searches: list[float] = field(default_factory=list)
    writes: list[float] = field(default_factory=list)

    def percentile(self, percent: float) -> float:
        return float(np.percentile(self.searches, percent))


def run(bench: Workbench) -> None:
    rows = []
    for kind in STORES:
        phases = _phases(bench, kind)
        idle = min(phases["idle before"].percentile(99), phases["idle after"].percentile(99))
        for name, phase in phases.items():
            tail = phase.percentile(99)
            times = [micros(phase.percentile(50)), micros(tail), ratio(tail, idle)]
            worst = [millis(max(phase.searches)), millis(max(phase.writes))]
            length = sum(phase.searches) + sum(phase.writes)
            rows.append([kind.name, name, f"{length:,.1f}", *times, *worst])
    columns = ["system", "phase", "seconds", "median µs", "99th percentile µs", "÷ lower idle"]
    print_table(
        "Searching while a merge runs",
        [*columns, "slowest search, ms", "slowest write, ms"],
        rows,
        f"The merge follows the replacing of {REPLACED_SHARE:.0%} of the records. One thread "
        f"searches without pause, and adds a record every {WRITE_EVERY_SECONDS} s. "
        "Qdrant Edge's merge is `optimize` on a second thread.",
    )


def _phases(bench: Workbench, kind: type[Store]) -> dict[str, Phase]:
    path = bench.copy(bench.optimized(kind))
    new_ids = itertools.count(len(bench.docs))
    with closing(kind(path, background=False)) as store:
        for rows in slices(int(len(bench.docs) * REPLACED_SHARE), BULK_ROWS):
            store.upsert(rows, bench.vectors(rows))()
        store.search(bench.queries[0])()
        before = _probe(bench, store, new_ids, _idle)
    with closing(kind(path)) as store:
        store.search(bench.queries[0])()  # Opening is not what is measured here.
        during = _probe(bench, store, new_ids, store.start_maintenance)
        after = _probe(bench, store, new_ids, _idle)
    return {"idle before": before, "merging": during, "idle after": after}


def _probe(
    bench: Workbench, store: Store, new_ids: Iterator[int], start: Callable[[], Callable[[], bool]]
) -> Phase:
    """Searches and writes from `start()` on, until the function that it returns gives False."""
    searches = itertools.cycle([store.search(query) for query in bench.queries])
    # Starting counts towards the first search: a merge that holds the GIL may stall just there.
    began = time.perf_counter()
    going = start()
    next(searches)()
    phase = Phase(searches=[time.perf_counter() - began])
    while True:
        new_id = next(new_ids)
        row = new_id % len(bench.docs)
        phase.writes.append(seconds_of(store.add([new_id], bench.vectors(range(row, row + 1)))))
        # One search's end is the next one's start, so a wait for the GIL between them counts.
        last = time.perf_counter()
        next_write = last + WRITE_EVERY_SECONDS
        while last < next_write:
            next(searches)()
            now = time.perf_counter()
            phase.searches.append(now - last)
            last = now
        if not going():
            return phase


def _idle() -> Callable[[], bool]:
    end = time.perf_counter() + IDLE_SECONDS
    return lambda: time.perf_counter() < end
