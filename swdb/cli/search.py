"""`swdb search`."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, Final

import click

import swdb
from swdb.cli.arguments import collection_option, database_argument, parse_json, read_collection
from swdb.cli.progress import progress
from swdb.cli.results import PRINTERS, Answer
from swdb.errors import brief
from swdb.formats.csr import CsrFile

# Bounds the memory for a batch's hits, and the wait before the first are printed.
_HITS_A_BATCH: Final = 10_000
# Even so, a batch must keep many cores busy.
_MIN_BATCH: Final = 64
_INT_TERM: Final = re.compile("-?[0-9]{1,30}")


@click.command()
@database_argument
@click.argument("query", required=False)
@click.option(
    "--queries",
    metavar="FILE",
    type=click.Path(readable=False),
    help="A BigANN .csr file of queries, which are numbered from 0.",
)
@collection_option
@click.option("-k", metavar="N", default=10, help="Hits for each query, if not 10.")
@click.option("--where", metavar="JSON", help='A filter, such as {"year": {"$gte": 2020}}.')
@click.option(
    "--recall",
    metavar="R",
    type=float,
    help="The share of the true top k to aim for, if not 0.95.",
)
@click.option("--exact", is_flag=True, help="Find the true top k.")
@click.option(
    "--format",
    "style",
    type=click.Choice(list(PRINTERS)),
    default="table",
    help="A table (the default), a line of JSON a query, or a TREC run.",
)
def search(
    path: str,
    query: str | None,
    queries: str | None,
    name: str,
    k: int,
    where: str | None,
    recall: float | None,
    exact: bool,
    style: str,
) -> None:
    """Find the records that best match a query.

    QUERY is a vector in JSON. Give either that or --queries.

    \b
    Examples:
      swdb search corpus.swdb '{"2054": 1.2, "4875": 0.7}' -k 5
      swdb search corpus.swdb --queries queries.csr --format trec > run.txt
    """
    if (query is None) == (queries is None):
        raise click.UsageError("Give either QUERY or --queries FILE.")
    if exact and recall is not None:
        raise click.UsageError("Give --recall or --exact, not both.")
    if k < 1:
        raise click.UsageError(f"-k must be at least 1, not {k}.")
    if recall is not None and not 0 < recall <= 1:
        raise click.UsageError(f"--recall must be above 0 and at most 1, not {recall:g}.")
    options: dict[str, Any] = {"payload": style == "table"}
    if exact or recall is not None:
        options["recall"] = 1.0 if exact else recall
    if where is not None:
        options["where"] = parse_json(where, "--where", '{"year": 2024}')

    with read_collection(path, name) as collection:
        if query is not None:
            PRINTERS[style]([(0, collection.search(_vector(query, collection), k, **options))])
        elif queries is not None:
            file = CsrFile(queries)
            sum(file.check())
            # A bar would be torn by results on the same terminal.
            bar = progress("Searching", file.rows, "queries")
            with nullcontext(None) if sys.stdout.isatty() else bar as report:
                PRINTERS[style](_answers(collection, file, k, options, report))


def _vector(query: str, collection: swdb.Collection) -> Any:
    """JSON's keys are strings, so they become ints where the collection's terms are."""
    vector = parse_json(query, "QUERY", '{"2054": 1.2, "4875": 0.7}')
    if (
        not isinstance(vector, dict)
        or isinstance(vector.get("indices"), list)
        or collection.stats()["terms"]["kind"] != "int"
    ):
        return vector
    for key in vector:
        if not _INT_TERM.fullmatch(key):
            raise swdb.InputError(f"QUERY has the term {brief(key)}, but the stored terms are ints")
    # As pairs, "7" and "07" are still seen to be one term listed twice.
    return [(int(key), weight) for key, weight in vector.items()]


def _answers(
    collection: swdb.Collection,
    file: CsrFile,
    k: int,
    options: dict[str, Any],
    report: Callable[[float], None] | None,
) -> Iterator[Answer]:
    done = 0
    for matrix in file.matrices(rows=max(_MIN_BATCH, _HITS_A_BATCH // k)):
        yield from enumerate(collection.search_batch(matrix, k, **options), done)
        done += matrix.shape[0]
        if report:
            report(done)
