"""A tenth of the corpus against all of it, each imported by the command. Linux only."""

import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from tools.bench.cache import Entry
from tools.bench.corpus import Vectors, write_csr
from tools.bench.report import megabytes, micros, print_table, ratio
from tools.bench.scaling.setting import Setup
from tools.bench.startup.process import Usage, run_watched
from tools.bench.systems.engine import SwdbIndex
from tools.bench.timing import interleaved

PASSES = 7


def run(setup: Setup) -> None:
    sizes = [Vectors("tenth", setup.docs.matrix[: len(setup.docs) // 10]), setup.docs]
    with tempfile.TemporaryDirectory(dir=setup.cache.directory) as name:
        paths = [Path(name, f"{i}.swdb") for i in range(len(sizes))]
        usages = [_import(setup, docs, path) for docs, path in zip(sizes, paths, strict=True)]
        indexes = [SwdbIndex(Entry(path, 0.0), setup.variant) for path in paths]
        rows = [
            _row("import, s", [usage.seconds for usage in usages], "{:,.1f}".format),
            _row("peak anonymous MB", [usage.peak_anonymous_bytes for usage in usages], megabytes),
            _row("index, MB", [index.build.size_bytes for index in indexes], megabytes),
        ]
        for queries in setup.query_sets:
            calls, recalls = [], []
            for index, docs in zip(indexes, sizes, strict=True):
                point, workload = setup.fastest(index, docs, queries)
                calls.append(workload.calls(index, point.setting))
                recalls.append(f"{workload.measure(index, point.setting).recall:.2%}")
            rows.append(_row(f"{queries.name}, µs", interleaved(calls, PASSES), micros))
            rows.append([f"{queries.name}, recall", *recalls])
    print_table("Growth", ["", *(f"{len(docs):,} rows" for docs in sizes), "ratio"], rows)


def _import(setup: Setup, docs: Vectors, path: Path) -> Usage:
    csr = path.with_suffix(".csr")
    write_csr(csr, docs.matrix)
    options = [f"--{name}={value}" for name, value in setup.variant.settings.items()]
    return run_watched([sys.executable, "-P", "-m", "swdb", "import", path, csr, *options])


def _row(title: str, values: Sequence[float], show: Callable[[float], str]) -> list[str]:
    return [title, *map(show, values), ratio(values[1], values[0])]
