"""Measures the command line on PASSAGES.jsonl, whose lines have id, title, text and vector.

Choose the parts with --only:

  speed    the time and memory to store the lines, compared with json.loads
  formats  whether the same vectors give the same hits from every file format
  bm25     how often a passage's title finds it, compared with the bm25s package
  start    the time of two commands, compared with importing NumPy
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import swdb
from swdb import formats
from tools.bench import arguments
from tools.bench.corpus import write_csr
from tools.bench.report import megabytes, print_header, print_table, ratio
from tools.bench.startup.process import run_watched
from tools.bench.timing import seconds_of

PASSES = 5
SWDB = [sys.executable, "-P", "-m", "swdb"]
# This is what `swdb import` does before it builds the index.
STORE = """
import sys, swdb, swdb.formats
docs = swdb.open(sys.argv[1], maintenance="manual").collection()
for x in swdb.formats.read(sys.argv[2]):
    docs.add(x.ids, x.vectors, metadata=x.metadata, texts=x.texts)
"""
LOADS = "import sys, json\nfor line in open(sys.argv[2], 'rb'): json.loads(line)"


def speed(passages: list[dict[str, Any]], folder: Path) -> None:
    rows = []
    for copies in (3, 30):
        with (path := folder / "copies.jsonl").open("w") as file:
            for copy in range(copies):
                file.writelines(
                    json.dumps(x | {"id": f"{x['id']}-{copy}"}) + "\n" for x in passages
                )
        runs = [
            [
                run_watched([sys.executable, "-P", "-c", x, folder / f"{copies}-{i}", path])
                for x in (LOADS, STORE)
            ]
            for i in range(3 if copies == 3 else 1)
        ]
        loads, store = (
            statistics.median(x.seconds for x in side) for side in zip(*runs, strict=True)
        )
        peak = megabytes(max(stored.peak_anonymous_bytes for _, stored in runs))
        rows.append(
            [
                f"{copies * len(passages):,}",
                f"{loads:.1f}",
                f"{store:.1f}",
                ratio(store, loads),
                peak,
            ]
        )
    print_table("JSON Lines", ["lines", "json.loads, s", "stored, s", "ratio", "peak MB"], rows)


def same_hits(passages: list[dict[str, Any]], folder: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    from tools.bench.systems.seismic import write_input

    numbers: dict[str, int] = {}
    terms = [[numbers.setdefault(x, len(numbers)) for x in p["vector"]] for p in passages]
    weights = [list(passage["vector"].values()) for passage in passages]
    starts = np.cumsum([0, *map(len, terms)])
    matrix: Any = sp.csr_array((np.concatenate(weights, dtype="f4"), np.concatenate(terms), starts))
    with (folder / "a.jsonl").open("w") as file:
        formats.write(
            (swdb.Record(i, x["vector"], None, None) for i, x in enumerate(passages)), file
        )
    write_csr(folder / "a.csr", matrix)
    write_input(folder / "a.bin", matrix)
    sp.save_npz(folder / "a.npz", matrix)
    pyarrow.parquet.write_table(
        pyarrow.table({"indices": terms, "values": weights}), folder / "a.parquet"
    )
    hits = {}
    for name in ("a.jsonl", "a.csr", "a.bin", "a.npz", "a.parquet"):
        subprocess.run([*SWDB, "import", folder / f"{name}.swdb", folder / name], check=True)
        queries = [x["vector"] for x in passages[:500]] if name == "a.jsonl" else matrix[:500]
        with swdb.open(folder / f"{name}.swdb") as db:
            hits[name] = db["default"].search_batch(queries)
    rows = [[name, str(sum(map(list.__eq__, x, hits["a.jsonl"])))] for name, x in hits.items()]
    print_table("Formats", ["file", "of 500 queries, those with the hits of a.jsonl"], rows)


def bm25(passages: list[dict[str, Any]], folder: Path) -> None:
    import bm25s
    import Stemmer

    texts, titles = ([passage[field] for passage in passages] for field in ("text", "title"))
    with swdb.open(folder / "bm25.swdb") as db:
        docs = db.collection(encoder="bm25")
        docs.add(range(len(texts)), texts=texts)
        found = {
            "swdb": [[x.id for x in hits] for hits in docs.search_batch(titles, payload=False)]
        }
    for name, stemmer in (("bm25s", None), ("bm25s, stemmed", Stemmer.Stemmer("english"))):
        split, peer = partial(bm25s.tokenize, stemmer=stemmer, show_progress=False), bm25s.BM25()
        peer.index(split(texts), show_progress=False)
        found[name] = peer.retrieve(split(titles), k=10, show_progress=False)[0].tolist()
    rows = [[x, f"{np.mean([i in ids for i, ids in enumerate(y)]):.2%}"] for x, y in found.items()]
    print_table("BM25", ["system", "titles that find their passage in the top 10"], rows)


def start(passages: list[dict[str, Any]], folder: Path) -> None:
    with swdb.open(path := folder / "small.swdb") as db:
        db.collection(encoder="bm25").add(range(1000), texts=[x["text"] for x in passages[:1000]])
    commands: dict[str, list[Any]] = {
        "import numpy": [sys.executable, "-P", "-c", "import numpy"],
        "swdb --version": [*SWDB, "--version"],
        "swdb search": [*SWDB, "search", path, "what moves the tide"],
    }
    execute = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    rounds = [
        [seconds_of(partial(execute, x)) for x in commands.values()] for _ in range(3 * PASSES)
    ]
    times = [statistics.median(column) for column in zip(*rounds, strict=True)]
    rows = [[x, f"{t:.3f}", f"{t - times[0]:.3f}"] for x, t in zip(commands, times, strict=True)]
    print_table("Start", ["command", "s", "over NumPy, s"], rows)


PARTS: dict[str, Callable[[list[dict[str, Any]], Path], None]] = {
    "speed": speed,
    "formats": same_hits,
    "bm25": bm25,
    "start": start,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("passages", type=arguments.existing_file, metavar="PASSAGES.jsonl")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART")


def run(args: argparse.Namespace) -> None:
    passages = list(map(json.loads, args.passages.read_bytes().splitlines()))
    print_header("Files", [f"{len(passages):,} passages"], [])
    for name in args.only:
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](passages, Path(folder))
