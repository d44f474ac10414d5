"""`swdb import`."""

import time
from collections.abc import Sequence
from typing import Any, Final

import click

import swdb
from swdb.cli.arguments import collection_option, database_argument
from swdb.cli.importer import Importer
from swdb.cli.output import counted, say
from swdb.cli.progress import progress
from swdb.formats.csr import CsrFile

_INT64: Final = range(-(2**63), 2**63)


@click.command("import")
@database_argument
@click.argument(
    "paths", metavar="FILE...", nargs=-1, required=True, type=click.Path(readable=False)
)
@collection_option
@click.option(
    "--precision",
    type=click.Choice(["float32", "float16"]),
    help="How a new collection stores weights. float32, the default, is exact; float16 is smaller.",
)
@click.option(
    "--index",
    type=click.Choice(["wave", "flat"]),
    help="A new collection's index. wave, the default, is fast; flat is always exact.",
)
@click.option(
    "--budget",
    metavar="X",
    type=float,
    help="The most that a new collection's index may take, in multiples of its vectors' size.",
)
@click.option("--first-id", metavar="N", default=0, help="The first row's id, if not 0.")
@click.option("--replace", is_flag=True, help="Overwrite stored records that differ.")
def import_files(
    path: str, paths: tuple[str, ...], name: str, first_id: int, replace: bool, **settings: Any
) -> None:
    """Store the vectors of BigANN .csr files, and index them.

    DB is made if it is missing. Rows are numbered on through the files. A record that is already
    stored unchanged is skipped, so running an interrupted import again finishes it.

    \b
    Example:
      swdb import corpus.swdb docs.csr --precision float16
    """
    started = time.monotonic()
    given = {setting: value for setting, value in settings.items() if value is not None}
    importer = None
    try:
        files = [CsrFile(file) for file in paths]
        rows = sum(file.rows for file in files)
        if first_id not in _INT64 or first_id + rows > _INT64.stop:
            raise swdb.InputError(f"--first-id {first_id} gives ids that do not fit in 64 bits")
        _check(files, rows)
        with swdb.open(path, maintenance="manual") as db:
            collection = db.collection(name, **given)
            importer = Importer(collection, first_id, replace=replace)
            _store(files, rows, importer)
            with progress("Indexing") as report:
                collection.optimize(progress=report)
            records = len(collection)
    except BaseException as error:
        if importer is not None and importer.rows:
            advice = "" if isinstance(error, swdb.InputError) else "; run it again to finish"
            error.add_note(f"{importer.summary()} before the import stopped{advice}")
        elif "nothing was written" not in str(error):
            error.add_note("No rows were stored")
        raise
    seconds = time.monotonic() - started
    say(
        f"{importer.summary()} in {seconds:.1f} s. The collection has {counted(records, 'record')}."
    )


def _check(files: Sequence[CsrFile], rows: int) -> None:
    done = 0
    with progress("Checking", rows, "rows") as report:
        for file in files:
            for count in file.check():
                done += count
                report(done)


def _store(files: Sequence[CsrFile], rows: int, importer: Importer) -> None:
    with progress("Storing", rows, "rows") as report:
        for file in files:
            before = importer.rows
            for matrix in file.matrices():
                importer.store(matrix, file.path, importer.rows - before)
                report(importer.rows)
