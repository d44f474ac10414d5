"""Measures `swdb import --sync` on a folder in which one file has changed.

The folder's files are made of random texts from PASSAGES.jsonl, whose lines have a `text`. The sync
is compared with the first import of the folder, both with and without --sync. Each time is that of
a whole command, so it includes starting Python, which is also measured alone.
"""

import argparse
import json
import random
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import swdb
from tools.bench import arguments, report

FILES_PER_FOLDER = 100
SYNCS_PER_PASS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, positive = parser.add_argument, arguments.positive
    add("passages", type=arguments.existing_file, metavar="PASSAGES.jsonl")
    add("--files", type=positive, default=10_000, metavar="N", help="files (10,000)")
    add("--paragraphs", type=positive, default=15, metavar="N", help="texts in each file (15)")
    add("--encoder", default="bm25:english", metavar="E", help="the encoder (bm25:english)")
    add("--passes", type=positive, default=3, metavar="N", help="timed passes (3)")


def run(args: argparse.Namespace) -> None:
    with args.passages.open() as lines:
        texts = [json.loads(line)["text"] for line in lines]
    rng, times = random.Random(0), dict[str, list[tuple[float, float]]]()
    with tempfile.TemporaryDirectory() as scratch:
        folder, database = Path(scratch, "notes"), Path(scratch, "db")
        files = [folder / str(n // FILES_PER_FOLDER) / f"{n}.md" for n in range(args.files)]
        for file in files:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text("\n\n".join(rng.choices(texts, k=args.paragraphs)))
        size = report.megabytes(sum(file.stat().st_size for file in files))
        report.print_header("Syncing", [f"{args.files:,} files, {size} MB, {args.encoder}"], [])
        plain = ["import", str(database), str(folder), "--encoder", args.encoder]
        sync = [*plain, "--sync"]
        for _ in range(args.passes):
            for name, command in (("first import", plain), ("first import with --sync", sync)):
                shutil.rmtree(database, ignore_errors=True)
                times.setdefault(name, []).append(_seconds(command))
            for _ in range(SYNCS_PER_PASS):
                word = f"word{rng.getrandbits(40)}"
                with rng.choice(files).open("a") as changed:
                    changed.write(f" {word}")
                times.setdefault("--sync after one change", []).append(_seconds(sync))
                times.setdefault("swdb --version", []).append(_seconds(["--version"]))
                with swdb.open(database, readonly=True) as db:
                    if not db["default"].search(word):
                        raise SystemExit("The sync did not store the change.")
    medians = {
        name: list(map(statistics.median, zip(*x, strict=True))) for name, x in times.items()
    }
    first, start = medians["first import"][1], medians["swdb --version"][1]
    rows = [
        [name, f"{wall:.2f}", f"{cpu:.2f}"]
        + [f"{(cpu - less) / (first - less):.3f}" for less in (0, start)]
        for name, (wall, cpu) in medians.items()
    ]
    report.print_table(
        "Whole commands",
        ["command", "s", "CPU s", "share of the first import", "the same, after starting"],
        rows,
        "Each time is a median, and the shares are of CPU time.",
    )


def _seconds(command: list[str]) -> tuple[float, float]:
    """Runs swdb, and returns the time on the clock and the processor's time."""
    start, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, "-P", "-m", "swdb", *command], check=True, capture_output=True)
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used
