"""`swdb delete`."""

from __future__ import annotations

from typing import Any

import click

import swdb
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument, id_option, where_option
from swdb.cli.output import counted, say
from swdb.cli.warnings import captured_warnings


@click.command()
@database_argument
@click.argument("ids", metavar="[ID...]", nargs=-1)
@collection_option
@where_option
@id_option
def delete(path: str, ids: tuple[str, ...], name: str, where: str | None, kind: str | None) -> None:
    """Delete records by id, or with a filter.

    If you give both ids and --where, only the listed records that match the filter are deleted. A
    filter that looks like a mistake, such as one that compares a datetime field with a string, is
    refused.

    \b
    Examples:
      swdb delete corpus.swdb doc-17
      swdb delete corpus.swdb --where '{"year": {"$lt": 2000}}'
    """
    if not ids and where is None:
        raise click.UsageError("Give ids or --where. To delete every record, give --where '{}'.")
    chosen = arguments.parse_where(where)
    with arguments.write_collection(path, name) as collection:
        found = {text: arguments.stored_ids(collection, text, kind) for text in ids}
        if twice := [text for text in found if len(found[text]) > 1]:
            raise swdb.InputError(
                f"{twice[0]} is stored both as an int id and as a str id; to say which to delete, "
                "give --ids int or --ids str"
            )
        if chosen is not None:
            _refuse_mistakes(collection, chosen)
        listed = [id for each in found.values() for id in each] if ids else None
        say(f"Deleted {counted(collection.delete(listed, where=chosen), 'record')}.")


def _refuse_mistakes(collection: swdb.Collection, where: Any) -> None:
    """A mistaken filter can match every record, so what swdb would warn about is an error here."""
    with captured_warnings() as warnings:
        collection.count(where)
    if warnings:
        raise swdb.InputError(f"{warnings[0]} Nothing was deleted.")
