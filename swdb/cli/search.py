"""`swdb search`."""

from __future__ import annotations

import re
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, Final

import click

import swdb
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument, parse_json, where_option
from swdb.cli.evaluation import DEPTH, Evaluation
from swdb.cli.hit_formats import PRINTERS, Answer, Query
from swdb.cli.progress import Report, progress
from swdb.cli.query_files import read_queries
from swdb.errors import brief
from swdb.formats.options import ReadOptions

# This limits the memory for a batch's hits, and the wait before the first hits are printed.
_HITS_PER_BATCH: Final = 10_000
# However large k is, a batch needs enough queries to keep many cores busy.
_MIN_BATCH: Final = 64
_JSON_VECTOR: Final = re.compile(r'\s*(\{\s*["}]|\[\s*\[\s*["0-9])')
_JSON_DENSE: Final = re.compile(r"\s*\[\s*-?[0-9][-+0-9.eE,\s]*\]\s*")
_INT_TERM: Final = re.compile("-?[0-9]{1,30}")


@click.command()
@database_argument
@click.argument("query", required=False)
@click.option(
    "--queries",
    metavar="FILE",
    type=click.Path(readable=False, allow_dash=True),
    help="Read many queries from a file: one on each line, TREC topics, or any format that import "
    "reads.",
)
@click.option(
    "--qrels",
    metavar="FILE",
    type=click.Path(readable=False, allow_dash=True),
    help="Score the hits against these relevance judgements, and print nDCG@10, MRR@10 and "
    "recall@k. Only the queries that have judgements are searched.",
)
@arguments.field_options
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
@click.option(
    "--alpha",
    metavar="X",
    type=float,
    help="Give the dense side this share of a hybrid score, from 0 to 1.",
)
@click.option(
    "--offset",
    metavar="N",
    type=click.IntRange(0),
    help="Skip the best N hits, to get a later page. Give 0 for the first page.",
)
@click.option("--min-score", metavar="X", type=float, help="Leave out the hits under this score.")
@click.option(
    "--group-by",
    metavar="FIELD",
    help="Show only the best hit for each value of this metadata field.",
)
@click.option("--explain", is_flag=True, help="Show what each term adds to each hit's score.")
@click.option(
    "--format",
    "style",
    type=click.Choice(list(PRINTERS)),
    help="Print the hits as a table (the default), a line of JSON for each query, or a TREC run.",
)
def search(
    path: str,
    query: str | None,
    queries: str | None,
    qrels: str | None,
    id_field: str | None,
    text_fields: tuple[str, ...],
    encoding: str | None,
    name: str,
    k: int,
    where: str | None,
    recall: float | None,
    exact: bool,
    explain: bool,
    style: str | None,
    **more: Any,
) -> None:
    """Find the records that best match a query.

    QUERY is a sparse or a dense vector written in JSON. If the collection has an encoder or a dense
    model, it can also be text. With both, a text gives a hybrid search. Give either QUERY or
    --queries, but not both.

    \b
    Examples:
      swdb search notes.swdb "what moves the tide" --explain
      swdb search notes.swdb "what moves the tide" --group-by source --offset 10
      swdb search corpus.swdb '{"2054": 1.2, "4875": 0.7}' -k 5
      swdb search corpus.swdb --queries queries.csr --format trec > run.txt
      swdb search corpus.swdb --queries queries.jsonl --qrels qrels/test.tsv
    """
    if (query is None) == (queries is None):
        raise click.UsageError("Give either QUERY or --queries FILE.")
    if queries is None and (id_field is not None or text_fields or encoding):
        raise click.UsageError("--id-field, --text-field and --encoding need --queries FILE.")
    if exact and recall is not None:
        raise click.UsageError("Give --recall or --exact, not both.")
    if k < 1:
        raise click.UsageError(f"-k must be at least 1, not {k}.")
    if recall is not None and not 0 < recall <= 1:
        raise click.UsageError(f"--recall must be above 0 and at most 1, not {recall:g}.")
    if explain and style == "trec":
        raise click.UsageError("A TREC run has no place for --explain. Use another --format.")
    if qrels is not None and queries is None:
        raise click.UsageError("--qrels needs --queries FILE, which gives the queries their ids.")
    if qrels is not None and more["offset"]:
        raise click.UsageError("--qrels scores the best hits, so it cannot go with --offset.")
    if more["alpha"] is not None and not 0 <= more["alpha"] <= 1:
        raise click.UsageError(f"--alpha must be from 0 to 1, not {more['alpha']:g}.")
    if qrels is None or explain:
        style = style or "table"
    is_for_person = style == "table" and sys.stdout.isatty()
    options: dict[str, Any] = {"payload": style == "table", "where": arguments.parse_where(where)}
    options |= more
    options["k"] = k if qrels is None else max(k, DEPTH)
    if exact or recall is not None:
        options["recall"] = 1.0 if exact else recall

    with swdb.open(path, readonly=True) as db:
        collection = arguments.collection_in(db, path, name)
        asked: list[Query]
        if queries is None:
            asked = [_query(query or "", collection)]
        else:
            reading = ReadOptions(None, id_field, text_fields, encoding)
            asked = read_queries(queries, collection, reading, needs_distinct_ids=True)
        if more["alpha"]:
            _check_has_dense(asked, collection)
        if evaluation := None if qrels is None else Evaluation(qrels, k):
            asked = evaluation.judged(asked, collection)
        # A progress bar would be garbled by results that are printed on the same terminal.
        has_bar = queries is not None and not (style and sys.stdout.isatty())
        with progress("Searching", "queries") if has_bar else nullcontext(None) as report:
            answers = _answers(collection, asked, options, explain or is_for_person, report)
            if evaluation:
                answers = map(evaluation.scored, answers)
            if is_for_person:
                from swdb.cli.terminal_hits import print_hits  # It imports rich, which is slow.

                print_hits(answers, collection, explain=explain)
            elif style:
                PRINTERS[style](answers)
            else:
                deque(answers, maxlen=0)
    for measure, value in evaluation.means().items() if evaluation else ():
        # If standard output has the hits, the measures must not be mixed into them.
        click.echo(f"{measure}\t{value:.4f}", err=style is not None)


def _query(query: str, collection: swdb.Collection) -> Query:
    settings = collection.settings
    if settings["dense"] and _JSON_DENSE.fullmatch(query):
        return Query(None, None, parse_json(query, "QUERY", "[0.25, -0.5]"))
    if settings["encoder"] is None and not isinstance(settings["dense"], str):
        if query.lstrip()[:1] not in ("{", "["):
            raise swdb.InputError(
                "the collection has no encoder, so QUERY must be a vector in JSON, "
                """such as '{"2054": 1.2}'"""
            )
        return Query(None, _vector(query, collection))
    return Query(None, _vector(query, collection) if _JSON_VECTOR.match(query) else query)


def _check_has_dense(asked: list[Query], collection: swdb.Collection) -> None:
    has_model = isinstance(collection.settings["dense"], str)
    for id, query, dense in asked:
        if dense is None and not (has_model and isinstance(query, str)):
            name = "QUERY" if id is None else f"the query {brief(id)}"
            raise swdb.InputError(
                f"--alpha gives the dense side a share, but {name} has no dense vector; that takes "
                "a text and a collection with a dense model, or a file with a field named 'dense'"
            )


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
    collection: swdb.Collection,
    asked: list[Query],
    options: dict[str, Any],
    explain: bool,
    report: Report | None,
) -> Iterator[Answer]:
    size = max(_MIN_BATCH, _HITS_PER_BATCH // options["k"])
    first = 1 + (options["offset"] or 0)
    for done in range(0, len(asked), size):
        ids, queries, dense = zip(*asked[done : done + size], strict=True)
        with collection.database.snapshot():
            if ids == (None,):
                found = [collection.search(queries[0], dense=dense[0], **options)]
            else:
                found = collection.search_batch(list(queries), dense=dense, **options)
            answers = [
                Answer(
                    id, query, hits, _reasons(collection, query, hits) if explain else None, first
                )
                for id, query, hits in zip(ids, queries, found, strict=True)
            ]
        yield from answers
        if report:
            report((done + len(ids)) / len(asked), done + len(ids))


def _reasons(
    collection: swdb.Collection, query: Any, hits: list[swdb.Hit]
) -> list[list[swdb.Contribution]]:
    if query is None or (isinstance(query, str) and collection.settings["encoder"] is None):
        return [[] for _ in hits]  # Only a sparse query has terms.
    # A text is encoded once, and not again for each hit.
    vector = collection.encode([query])[0] if isinstance(query, str) else query
    return [collection.explain(vector, hit.id) for hit in hits]
