"""Times `swdb import` against Seismic's build without a graph, then each one's first answer.

Everything runs in new processes, and nothing is cached. Linux only.
"""

import argparse
import json
import statistics
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from tools.bench import arguments, report
from tools.bench.corpus import Vector, read_csr, split_rows, write_csr
from tools.bench.report import megabytes, millis, print_table, ratio
from tools.bench.startup import child
from tools.bench.startup.process import Usage, run_watched
from tools.bench.systems import seismic
from tools.bench.systems.base import disk_bytes

# -P keeps the working directory off the path, where a checkout would shadow the compiled package.
PYTHON = [sys.executable, "-P"]
OPENINGS = 5


def run(args: argparse.Namespace) -> None:
    arguments.restart_with_huge_heap()
    docs = read_csr(args.docs, args.rows)
    query = split_rows(read_csr(args.queries, 1).matrix)[0]
    facts = [f"{len(docs):,} documents", f"Seismic: {report.options(seismic.BUILD)}"]
    report.print_header("Start-up", facts, ["pyseismic-lsr"])
    with tempfile.TemporaryDirectory(dir=args.scratch) as name:
        csr, source = Path(name, "docs.csr"), Path(name, "seismic")
        write_csr(csr, docs.matrix)
        seismic.write_input(source, docs.matrix)
        databases = {precision: Path(name, f"{precision}.swdb") for precision in args.precision}
        _compare_imports(csr, databases, source)
        openers = {f"swdb {precision}": ("open_swdb", db) for precision, db in databases.items()}
        _compare_openings({**openers, "seismic": ("open_seismic", _index_of(source))}, query)


def _compare_imports(csr: Path, databases: Mapping[str, Path], source: Path) -> None:
    peer = _run_child("build_seismic", source, seismic.BUILD)
    [peer_seconds] = json.loads(peer.last_line)

    def row(name: str, seconds: float, usage: Usage, size: int) -> list[str]:
        sizes = [megabytes(usage.peak_anonymous_bytes), megabytes(size)]
        return [name, f"{seconds:,.1f}", ratio(seconds, peer_seconds), *sizes]

    rows = []
    for precision, path in databases.items():
        usage = run_watched([*PYTHON, "-m", "swdb", "import", path, csr, "--precision", precision])
        rows.append(row(f"swdb {precision}", usage.seconds, usage, disk_bytes(path)))
    rows.append(row("seismic", peer_seconds, peer, _index_of(source).stat().st_size))
    print_table(
        "Import",
        ["system", "seconds", "÷ seismic", "peak anonymous MB", "MB on disk"],
        rows,
        "swdb's time is the whole command, with its graph and its commits. "
        "Seismic's is the `build` call alone, with no graph and before saving.",
    )


def _compare_openings(openers: Mapping[str, tuple[str, Path]], query: Vector) -> None:
    vector = {"indices": query.terms.tolist(), "values": query.weights.tolist()}
    runs: dict[str, list[list[float]]] = {name: [] for name in openers}
    for _ in range(1 + OPENINGS):
        for name, (task, path) in openers.items():
            runs[name].append(json.loads(_run_child(task, path, vector).last_line))
    # The first run only warms the page cache.
    alone = {name: statistics.median(run[1] for run in runs[name][1:]) for name in runs}
    whole = {name: statistics.median(map(sum, runs[name][1:])) for name in runs}

    def cells(times: Mapping[str, float], name: str) -> list[str]:
        return [millis(times[name]), ratio(times["seismic"], times[name])]

    print_table(
        "Open and first answer, warm, in a new process",
        ["system", "ms", "seismic ÷ this", "ms with `import`", "seismic ÷ this"],
        [[name, *cells(alone, name), *cells(whole, name)] for name in openers],
        f"The median of {OPENINGS} interleaved runs.",
    )


def _run_child(task: str, path: Path, argument: Mapping[str, object]) -> Usage:
    return run_watched([*PYTHON, child.__file__, task, path, json.dumps(argument)])


def _index_of(source: Path) -> Path:
    return source.with_suffix(".index")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    add = parser.add_argument
    add("queries", type=arguments.existing_file, metavar="QUERIES.csr", help="the first is asked")
    add("--precision", nargs="+", choices=["float16", "float32"], default=["float16", "float32"])
    add("--scratch", type=Path, metavar="DIR", help="where to build (the temporary directory)")
