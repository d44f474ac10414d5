"""Compares a tenth of the corpus with all of it, each stored by `swdb import`. Linux only."""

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
            found = [
                setup.fastest(x, docs, queries) for x, docs in zip(indexes, sizes, strict=True)
            ]
            # Both sizes hold out the same queries, so either workload can time them.
            timed = found[0][1].retime_brackets(dict(enumerate(x for x, _ in found)), PASSES)
            rows.append(_row(f"{queries.name}, µs", [x.seconds for x in timed.values()], micros))
    print_table("Growth", ["", *(f"{len(docs):,} rows" for docs in sizes), "ratio"], rows)


def _import(setup: Setup, docs: Vectors, path: Path) -> Usage:
    csr = path.with_suffix(".csr")
    write_csr(csr, docs.matrix)
    options = [f"--{name}={value}" for name, value in setup.variant.settings.items()]
    return run_watched([sys.executable, "-P", "-m", "swdb", "import", path, csr, *options])


def _row(title: str, values: Sequence[float], show: Callable[[float], str]) -> list[str]:
    return [title, *map(show, values), ratio(values[1], values[0])]
