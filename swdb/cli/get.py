"""`swdb get`."""

from __future__ import annotations

import sys

import click

import swdb
from swdb import formats
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument, id_option
from swdb.errors import brief


@click.command()
@database_argument
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@collection_option
@id_option
def get(path: str, ids: tuple[str, ...], name: str, kind: str | None) -> None:
    """Print the records with these ids, as one line of JSON each.

    \b
    Example:
      swdb get corpus.swdb doc-17 doc-18
    """
    with swdb.open(path, readonly=True) as db, db.snapshot():
        collection = arguments.collection_in(db, path, name)
        found = {text: arguments.stored_ids(collection, text, kind) for text in ids}
        formats.write((collection[id] for text in ids for id in found[text]), sys.stdout)
    if missing := [text for text in found if not found[text]]:
        raise swdb.NotFoundError(f"there is no record {', '.join(map(brief, missing))}")
