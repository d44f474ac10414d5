"""`swdb tune`."""

from typing import Final

import click

import swdb
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument
from swdb.cli.measuring import cells, measurements
from swdb.cli.output import Column, print_table, say
from swdb.cli.query_files import read_queries
from swdb.formats.options import ReadOptions

# `Collection.tune` stores at most this many queries.
_MOST_QUERIES: Final = 2_000


@click.command()
@database_argument
@click.option(
    "--queries",
    metavar="FILE",
    required=True,
    type=click.Path(readable=False, allow_dash=True),
    help="Read at least 50 real queries from this file, in any format that search reads.",
)
@arguments.field_options
@collection_option
@click.option(
    "-k",
    metavar="N",
    type=click.IntRange(1),
    default=10,
    help="Tune for searches that ask for N hits. The default is 10.",
)
def tune(
    path: str,
    queries: str,
    id_field: str | None,
    text_fields: tuple[str, ...],
    encoding: str | None,
    name: str,
    k: int,
) -> None:
    """Tune approximate search with your own queries.

    This measures how thorough a search must be to reach each recall, which is the share of the
    true best hits that it finds.

    The queries are stored, so that records added later are tuned for them too.

    The command prints the recall and latency before and after, measured on the same queries.

    \b
    Example:
      swdb tune corpus.swdb --queries queries.csr
    """
    with arguments.write_collection(path, name) as collection:
        reading = ReadOptions(None, id_field, text_fields, encoding)
        asked = read_queries(queries, collection, reading, needs_distinct_ids=False)
        if not (found := [x.query for x in asked if x.query is not None]):
            kind = " with a sparse vector or a text" if asked else ""
            raise swdb.InputError(f"{queries} has no queries{kind}")
        # The queries are taken at even steps, because a file may be sorted by kind of query.
        given = found[:: -(-len(found) // _MOST_QUERIES)]
        before = dict(measurements(collection, given, k))
        collection.tune(given, k)
        after = dict(measurements(collection, given, k))
    say(f"Tuned on {len(given):,} queries.")
    titles = ("recall before", "latency before", "recall after", "latency after")
    print_table(
        [Column("target"), *[Column(title, numeric=True) for title in titles]],
        [[str(target), *cells(before[target]), *cells(after[target])] for target in before],
    )
