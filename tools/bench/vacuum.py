"""Compares the size of a database after `vacuum` with that of a fresh copy of its live records.

Each record has metadata and a text from PASSAGES.jsonl, whose lines have a `text`. The records are
added in batches and optimized, a random third of them is deleted, and the database is vacuumed. The
fresh copy is made in the same way from the other two thirds. Since optimizing does not always
compact the file, the fresh copy is also measured after a vacuum of its own.
"""

import argparse
import json
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np

import swdb
from swdb.folders import DATA_FILE
from tools.bench import arguments, report
from tools.bench.corpus import Matrix, read_csr, slices

SMALL_ROWS = 1000
BATCH_ROWS = 10_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    arguments.add_corpus(parser)
    parser.add_argument("passages", type=arguments.existing_file, metavar="PASSAGES.jsonl")


def run(args: argparse.Namespace) -> None:
    matrix = read_csr(args.docs, args.rows).matrix
    rows = matrix.shape[0]
    with args.passages.open() as lines:
        texts = list(islice(cycle(json.loads(line)["text"] for line in lines), rows))
    report.print_header("Vacuum", [f"{args.docs.stem}, with the texts of {args.passages.stem}"], [])
    shapes = [(matrix, texts[:SMALL_ROWS]), (matrix, texts), (None, texts)]
    report.print_table(
        "The file's size in MB",
        ["records", "before", "after", "fresh", "ratio", "fresh, vacuumed", "ratio", "CPU s"],
        [_measure(*shape) for shape in shapes],
    )


def _measure(matrix: "Matrix | None", texts: list[str]) -> list[str]:
    """Without a matrix, the texts are encoded with BM25."""
    gone = np.random.default_rng(0).random(len(texts)) < 1 / 3
    with tempfile.TemporaryDirectory() as scratch:
        with _filled(Path(scratch, "old"), list(range(len(texts))), matrix, texts) as db:
            db["default"].delete(np.flatnonzero(gone))
            before, started = _size(db), time.process_time()
            db.vacuum()
            after, seconds = _size(db), time.process_time() - started
        with _filled(Path(scratch, "new"), np.flatnonzero(~gone).tolist(), matrix, texts) as db:
            fresh = _size(db)
            db.vacuum()
            least = _size(db)
    name = f"{len(texts):,} {'texts with BM25' if matrix is None else 'vectors'}"
    ratios = [(f"{size:.2f}", f"{after / size:.3f}") for size in (fresh, least)]
    return [name, f"{before:.2f}", f"{after:.2f}", *ratios[0], *ratios[1], f"{seconds:.1f}"]


def _filled(path: Path, ids: list[int], matrix: "Matrix | None", texts: list[str]) -> swdb.Database:
    db = swdb.open(path, durability="off", maintenance="manual")
    collection = db.collection(encoder="bm25:english" if matrix is None else None)
    for batch in slices(len(ids), BATCH_ROWS):
        chosen = ids[batch.start : batch.stop]
        collection.add(
            chosen,
            None if matrix is None else matrix[chosen],
            metadata=[{"document": f"doc-{id // 10}", "year": 1990 + id % 35} for id in chosen],
            texts=[texts[id] for id in chosen],
        )
    collection.optimize()
    return db


def _size(db: swdb.Database) -> float:
    return Path(db.path, DATA_FILE).stat().st_size / 1e6
