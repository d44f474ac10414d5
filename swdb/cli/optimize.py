"""`swdb optimize`."""

import time

import click

from swdb.cli.arguments import collection_option, database_argument, write_collection
from swdb.cli.output import counted, say
from swdb.cli.progress import progress


@click.command()
@database_argument
@collection_option
def optimize(path: str, name: str) -> None:
    """Make a collection as fast to search as it can be.

    This merges the parts in which the collection is stored, drops deleted records from them, and
    builds the index.

    \b
    Example:
      swdb optimize corpus.swdb
    """
    started = time.monotonic()
    with write_collection(path, name) as collection:
        with progress("Indexing") as report:
            collection.optimize(progress=report)
        say(
            f"Optimized {counted(len(collection), 'record')} in {time.monotonic() - started:.1f} s."
        )
