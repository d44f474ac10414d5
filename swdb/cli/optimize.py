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
    """Merge a collection's segments, drop its deleted rows and build its index.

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
