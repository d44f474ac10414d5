"""`swdb list`, `swdb drop` and `swdb rename`."""

import json
from typing import Any

import click

import swdb
from swdb.cli.arguments import database_argument, own_collections, write_database
from swdb.cli.output import Column, print_table, say, shown_size
from swdb.errors import brief


@click.command("list")
@database_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with all the settings.")
def list_collections(path: str, as_json: bool) -> None:
    """List the collections, with their records, sizes and encoders.

    \b
    Example:
      swdb list corpus.swdb
    """
    with swdb.open(path, readonly=True) as db, db.snapshot():
        found = [_summary(db[name]) for name in own_collections(db)]
    if as_json:
        print(json.dumps(found, indent=2))
        return
    numbers = [Column("records", numeric=True), Column("size", numeric=True)]
    print_table(
        [Column("name"), *numbers, Column("encoder")],
        [
            [x["name"], f"{x['records']:,}", shown_size(x["bytes"]), x["settings"]["encoder"] or ""]
            for x in found
        ],
    )


def _summary(collection: swdb.Collection) -> dict[str, Any]:
    figures = collection.stats()
    return {
        "name": collection.name,
        "records": figures["records"],
        "bytes": sum(figures["bytes"].values()),
        "settings": figures["settings"],
    }


@click.command()
@database_argument
@click.argument("name")
def drop(path: str, name: str) -> None:
    """Delete a collection and all of its records.

    The file keeps its size, and may still hold their bytes, until you run swdb vacuum.

    \b
    Example:
      swdb drop corpus.swdb drafts
    """
    with write_database(path) as db:
        db.drop(name)
    say(f"Dropped {brief(name)}.")


@click.command()
@database_argument
@click.argument("old")
@click.argument("new")
def rename(path: str, old: str, new: str) -> None:
    """Give a collection a name that no other has.

    \b
    Example:
      swdb rename corpus.swdb default articles
    """
    with write_database(path) as db:
        db.rename(old, new)
    say(f"Renamed {brief(old)} to {brief(new)}.")
