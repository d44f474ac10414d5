"""`swdb backup`."""

import click

import swdb
from swdb.cli.arguments import database_argument
from swdb.cli.output import say


@click.command()
@database_argument
@click.argument("copy", metavar="COPY", type=click.Path(readable=False))
def backup(path: str, copy: str) -> None:
    """Copy the last commit, compactly, to a new or empty folder. Others may write meanwhile.

    \b
    Example:
      swdb backup corpus.swdb monday.swdb
    """
    with swdb.open(path, readonly=True) as db:
        db.backup(copy)
    say(f"Copied {path} to {copy}.")
