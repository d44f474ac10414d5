"""`swdb vacuum`."""

import os

import click

from swdb.cli.arguments import database_argument, write_database
from swdb.cli.output import say, shown_size
from swdb.folders import DATA_FILE


@click.command()
@database_argument
def vacuum(path: str) -> None:
    """Erase every trace of deleted records, and shrink the file.

    No other process may have the database open. This may rebuild the index of each collection from
    which records have been deleted, so it can take as long as importing them did.

    \b
    Example:
      swdb vacuum corpus.swdb
    """
    with write_database(path) as db:
        data = os.path.join(db.path, DATA_FILE)
        before = os.path.getsize(data)
        db.vacuum()
        say(f"Vacuumed {path} from {shown_size(before)} to {shown_size(os.path.getsize(data))}.")
