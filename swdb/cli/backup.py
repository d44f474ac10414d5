"""`swdb backup`."""

import click

import swdb
from swdb.cli.arguments import database_argument
from swdb.cli.output import say


@click.command()
@database_argument
@click.argument("copy", metavar="COPY", type=click.Path(readable=False))
def backup(path: str, copy: str) -> None:
    """Copy a database to a new or empty folder.

    The copy holds the latest commit and leaves out free space. Other programs can keep writing to
    the database while it is copied.

    \b
    Example:
      swdb backup corpus.swdb monday.swdb
    """
    with swdb.open(path, readonly=True) as db:
        db.backup(copy)
    say(f"Copied {path} to {copy}.")
