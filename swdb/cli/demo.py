"""`swdb demo`."""

import time
from typing import Final

import click

import swdb
from swdb.cli.measuring import TARGETS, cells, measurements
from swdb.cli.output import Column, counted, print_table, say
from swdb.cli.progress import progress
from swdb.formats.chunks import CHUNK_ROWS

# There are few queries, because each one is also searched exactly for every target.
_QUERIES: Final = 200
_EXACT: Final = 1.0
_K: Final = 10


@click.command()
@click.option(
    "--rows",
    metavar="N",
    type=click.IntRange(100, 10_000_000),
    default=100_000,
    show_default=True,
    help="Generate this many vectors.",
)
def demo(rows: int) -> None:
    """Measure recall and latency on generated vectors.

    This indexes the vectors in a temporary database, and compares the results of approximate
    search with those of exact search.

    \b
    Example:
      swdb demo --rows 50000
    """
    from swdb.cli.generated import TERMS, generate  # SciPy is slow to import.

    say(f"Generating {counted(rows, 'vector')} and indexing them in a temporary database.")
    docs, queries = generate(rows, _QUERIES, seed=0)
    with swdb.open(durability="off", maintenance="manual") as db:
        # `wave_rows` is lowered so that even a small demo builds the approximate index.
        collection = db.collection(build=swdb.BuildParams(wave_rows=rows))
        started = time.monotonic()
        with progress("Storing", "rows") as report:
            for start in range(0, rows, CHUNK_ROWS):
                stop = min(start + CHUNK_ROWS, rows)
                collection.add(range(start, stop), docs[start:stop])
                report(stop / rows, stop)
        with progress("Indexing") as report:
            collection.optimize(progress=report)
        seconds = time.monotonic() - started
        size = sum(collection.stats()["bytes"].values())

        measured = {}
        with progress("Measuring") as report:
            for target, result in measurements(collection, queries, _K, (*TARGETS, _EXACT)):
                measured[target] = result
                report(len(measured) / (len(TARGETS) + 1))

    print(f"{rows:,} generated vectors, shaped like SPLADE's but not from real text.")
    print(f"They have {docs.nnz / rows:.0f} of {TERMS:,} terms each, on average.")
    print(f"Built a wave segment of {size / 2**20:,.1f} MiB in {seconds:.1f} s.")
    print(f"Measured on {_QUERIES} generated queries, for the top {_K}:\n")
    print_table(
        [Column("search"), *[Column(x, numeric=True) for x in ("recall", "latency", "speed-up")]],
        [
            [
                "exact" if target == _EXACT else f"recall={target}",
                *cells(result),
                f"{measured[_EXACT].latency / result.latency:,.1f}x",
            ]
            for target, result in measured.items()
        ],
    )
