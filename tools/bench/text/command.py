"""Measures BM25's indexing and exact search, against tantivy, bm25s with numba and SQLite's FTS5.

Each file is JSON Lines whose objects have a "text". A passage's "title", if it has one, is put
before its text. Indexing starts from texts in memory, uses all cores, and ends when the index is
committed and can be searched. Searches run one at a time, and go from a query's text to 10 hits.
"""

import argparse
import json
import sqlite3
import statistics
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Any

from swdb.system.machine import cores
from tools.bench import arguments
from tools.bench.report import megabytes, micros, print_header, print_table, ratio
from tools.bench.systems.base import disk_bytes
from tools.bench.text.systems import SYSTEMS, K, System, has_words
from tools.bench.timing import Call, interleaved

PEERS = [name for name in SYSTEMS if name != "swdb"]
# A slow system gets only the queries that it answers in this many seconds.
MOST_SECONDS = 2.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("passages", type=arguments.existing_file, metavar="PASSAGES.jsonl")
    add("queries", type=arguments.existing_file, metavar="QUERIES.jsonl", nargs="+")
    add("--rows", type=arguments.positive, metavar="N", help="use the first N passages")
    arguments.add_query_rows(parser, 1000)
    add("--peers", nargs="+", default=PEERS, choices=PEERS, help="compare with only these")
    add("--passes", type=arguments.positive, default=3, metavar="N", help="of the queries (3)")


def run(args: argparse.Namespace) -> None:
    texts, names = read_texts(args.passages, args.rows), ["swdb", *dict.fromkeys(args.peers)]
    words = sum(text.count(" ") + 1 for text in texts) / len(texts)
    facts = [f"{len(texts):,} passages of about {words:.0f} words, k={K}, {cores()} threads"]
    facts += [f"SQLite {sqlite3.sqlite_version}"] * ("fts5" in names)
    print_header("Text", facts, filter(None, (SYSTEMS[name].package for name in names)))
    with ExitStack() as stack:
        systems = index_all(names, texts, stack)
        for path in args.queries:
            queries = list(filter(has_words, read_texts(path, args.query_rows)))
            compare_searches(path.name, systems, queries, args.passes)


def read_texts(path: Path, rows: int | None) -> list[str]:
    with path.open("rb") as file:
        records = map(json.loads, islice(filter(bytes.strip, file), rows))
        texts = [f"{x['title']}\n{x['text']}" if x.get("title") else x["text"] for x in records]
    if not texts:
        raise SystemExit(f"{path} is empty")
    return texts


def index_all(names: Sequence[str], texts: Sequence[str], stack: ExitStack) -> dict[str, System]:
    systems, rows, ours = {}, [], 0.0
    for name in names:
        # A first, tiny index keeps the imports and numba's compiling out of the time.
        with tempfile.TemporaryDirectory() as trial:
            SYSTEMS[name](["a few words"] * K, Path(trial), 1).close()
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        start, cpu_start = time.perf_counter(), time.process_time()
        systems[name] = stack.enter_context(closing(SYSTEMS[name](texts, folder, cores())))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
        ours = ours or seconds
        size = megabytes(disk_bytes(folder))
        rows.append([name, f"{seconds:.2f}", ratio(ours, seconds), f"{cpu:.2f}", size])
    print_table("Indexing", ["system", "s", "swdb ÷ this", "CPU s", "MB on disk"], rows)
    return systems


def compare_searches(
    title: str, systems: dict[str, System], queries: Sequence[str], passes: int
) -> None:
    """Times each peer in turns with swdb, on the same queries."""
    own = list(map(systems["swdb"].search, queries))
    found = [set(systems["swdb"].rows_in(call())) for call in own]
    rows = []
    for name, peer in list(systems.items())[1:]:
        calls = list(map(peer.search, queries))
        answers = first_answers(calls)
        theirs, ours = interleaved([calls[: len(answers)], own[: len(answers)]], passes)
        pairs = zip(found, map(peer.rows_in, answers), strict=False)
        same = statistics.mean(len(x.intersection(y)) / len(x) if x else not y for x, y in pairs)
        times = [micros(theirs), micros(ours), ratio(theirs, ours)]
        rows.append([name, f"{len(answers):,}", *times, f"{same:.0%}"])
    print_table(title, ["peer", "queries", "its µs", "swdb's µs", "peer ÷ swdb", "same hits"], rows)


def first_answers(calls: Sequence[Call]) -> list[Any]:
    """Runs the calls until `MOST_SECONDS` have passed since the first, which may compile code."""
    answers = [calls[0]()]
    deadline = time.perf_counter() + MOST_SECONDS
    while len(answers) < len(calls) and time.perf_counter() < deadline:
        answers.append(calls[len(answers)]())
    return answers
