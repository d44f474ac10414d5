"""`swdb search`."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import islice
from typing import Any, Final

import click

import swdb
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument, parse_json, where_option
from swdb.cli.hit_formats import PRINTERS, Answer
from swdb.cli.progress import Report, progress
from swdb.errors import brief
from swdb.formats import Chunk

# This limits the memory for a batch's hits, and the wait before the first hits are printed.
_HITS_PER_BATCH: Final = 10_000
# However large k is, a batch needs enough queries to keep many cores busy.
_MIN_BATCH: Final = 64
_JSON_VECTOR: Final = re.compile(r'\s*(\{\s*["}]|\[\s*\[\s*["0-9])')
_INT_TERM: Final = re.compile("-?[0-9]{1,30}")


@click.command()
@database_argument
@click.argument("query", required=False)
@click.option(
    "--queries",
    metavar="FILE",
    type=click.Path(readable=False, allow_dash=True),
    help="Read many queries from a file, in any format that import reads or as id<TAB>text lines.",
)
@collection_option
@click.option("-k", metavar="N", default=10, help="Show N hits for each query. The default is 10.")
@where_option
@click.option(
    "--recall",
    metavar="R",
    type=float,
    help="Aim to find this share of the true best hits. The default is 0.95.",
)
@click.option("--exact", is_flag=True, help="Find exactly the best hits, which can be slower.")
@click.option("--explain", is_flag=True, help="Show what each term adds to each hit's score.")
@click.option(
    "--format",
    "style",
    type=click.Choice(list(PRINTERS)),
    default="table",
    help="Print a table (the default), a line of JSON for each query, or a TREC run file.",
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
    explain: bool,
    style: str,
) -> None:
    """Find the records that best match a query.

    QUERY is a vector written in JSON. If the collection has an encoder, it can also be text. Give
    either QUERY or --queries, but not both.

    \b
    Examples:
      swdb search notes.swdb "what moves the tide" --explain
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
    if explain and style == "trec":
        raise click.UsageError("--explain cannot be shown in a TREC run. Use another --format.")
    options: dict[str, Any] = {"payload": style == "table", "where": arguments.parse_where(where)}
    if exact or recall is not None:
        options["recall"] = 1.0 if exact else recall

    with swdb.open(path, readonly=True) as db:
        collection = arguments.collection_in(db, path, name)
        if query is not None:
            vector = _query(query, collection)
            with db.snapshot():
                hits = collection.search(vector, k, **options)
                answer = _answer(collection, 0, vector, hits, explain)
            PRINTERS[style]([answer])
        elif queries is not None:
            chunks = arguments.read_queries(queries, collection)
            # A progress bar would be garbled by results that are printed on the same terminal.
            bar = progress("Searching", "queries")
            with nullcontext(None) if sys.stdout.isatty() else bar as report:
                options |= {"k": k}
                PRINTERS[style](_answers(db, collection, chunks, options, explain, report))


def _query(query: str, collection: swdb.Collection) -> Any:
    if collection.stats()["settings"]["encoder"] is None:
        if query.lstrip()[:1] not in ("{", "["):
            raise swdb.InputError(
                "the collection has no encoder, so QUERY must be a vector in JSON, "
                """such as '{"2054": 1.2}'"""
            )
        return _vector(query, collection)
    return _vector(query, collection) if _JSON_VECTOR.match(query) else query


def _vector(query: str, collection: swdb.Collection) -> Any:
    """Parses a vector. JSON's keys are strings, so they become ints if the stored terms are."""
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
    # Unlike a dict, a list of pairs still shows that "7" and "07" are one term listed twice.
    return [(int(key), weight) for key, weight in vector.items()]


def _answers(
    db: swdb.Database,
    collection: swdb.Collection,
    chunks: list[Chunk],
    options: dict[str, Any],
    explain: bool,
    report: Report | None,
) -> Iterator[Answer]:
    total, done = sum(len(chunk.ids) for chunk in chunks), 0
    waiting = (x for c in chunks for x in zip(c.ids, arguments.queries_of(c), strict=True))
    while batch := list(islice(waiting, max(_MIN_BATCH, _HITS_PER_BATCH // options["k"]))):
        with db.snapshot():
            found = collection.search_batch([query for _, query in batch], **options)
            answers = [
                _answer(collection, id, query, hits, explain)
                for (id, query), hits in zip(batch, found, strict=True)
            ]
        yield from answers
        done += len(batch)
        if report:
            report(done / total, done)


def _answer(
    collection: swdb.Collection, id: int | str, query: Any, hits: list[swdb.Hit], explain: bool
) -> Answer:
    return Answer(
        id, hits, [collection.explain(query, hit.id) for hit in hits] if explain else None
    )
