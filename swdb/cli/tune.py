"""`swdb tune`."""

from typing import Any, Final

import click

import swdb
from swdb.cli.arguments import collection_option, database_argument, read_collection
from swdb.cli.output import Column, print_table, say
from swdb.formats.csr import CsrFile

_TARGETS: Final = (0.9, 0.95, 0.99)
# Tuning keeps no more than these.
_MOST_QUERIES: Final = 2_000


@click.command()
@database_argument
@click.option(
    "--queries",
    metavar="FILE",
    required=True,
    type=click.Path(readable=False),
    help="A BigANN .csr file of at least 50 real queries.",
)
@collection_option
@click.option("-k", metavar="N", type=click.IntRange(1), default=10, help="Hits, if not 10.")
def tune(path: str, queries: str, name: str, k: int) -> None:
    """Fit each recall to your own queries, which are stored.

    Prints recall and latency before and after, measured on the same queries.

    \b
    Example:
      swdb tune corpus.swdb --queries queries.csr
    """
    file = CsrFile(queries)
    sum(file.check())
    # Evenly spread, as a file may be sorted by kind of query.
    step = -(-file.rows // _MOST_QUERIES)
    given = [matrix[[row]] for matrix in file.matrices() for row in range(0, matrix.shape[0], step)]
    if not given:
        raise swdb.InputError(f"{queries} has no queries")
    with read_collection(path, name) as collection:
        before = _measure(collection, given, k)
    with swdb.open(path, maintenance="manual") as db:
        db[name].tune(given, k)
        after = _measure(db[name], given, k)
    say(f"Tuned on {len(given):,} queries.")
    titles = ("recall before", "latency before", "recall after", "latency after")
    print_table(
        [Column("target"), *[Column(title, numeric=True) for title in titles]],
        [[str(target), *before[target], *after[target]] for target in _TARGETS],
    )


def _measure(collection: swdb.Collection, queries: list[Any], k: int) -> dict[float, list[str]]:
    results = {target: collection.measure_recall(queries, k, recall=target) for target in _TARGETS}
    return {
        target: [f"{result.recall:.1%}", f"{result.latency * 1e3:,.3f} ms"]
        for target, result in results.items()
    }
