"""`swdb export`."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import IO, Any, Final

import click
import zstandard

import swdb
from swdb.cli import arguments
from swdb.cli.arguments import collection_option, database_argument, where_option
from swdb.cli.import_settings import exported_settings
from swdb.cli.output import counted, say
from swdb.cli.progress import Report, progress
from swdb.folders import is_part_of_database
from swdb.formats.exporting import write_with_settings

_RECORDS_PER_REPORT: Final = 500
_OTHER_FORMATS: Final = (".bz2", ".csr", ".csv", ".npz", ".parquet", ".tar", ".tsv", ".xz", ".zip")


@click.command()
@database_argument
@click.argument("file", default="-", type=click.Path(readable=False, allow_dash=True))
@collection_option
@where_option
def export(path: str, file: str, name: str, where: str | None) -> None:
    """Write records as JSON Lines that can be imported again.

    The first line also has the collection's settings, which an import gives to a new collection.

    FILE is compressed if its name ends in .gz or .zst. It is written only if the whole export
    succeeds. If you leave out FILE, the lines go to standard output.

    \b
    Example:
      swdb export corpus.swdb records.jsonl.zst
    """
    if is_part_of_database(file):
        raise swdb.InputError(f"{file} is part of a database; export to another file")
    if file.lower().removesuffix(".gz").removesuffix(".zst").endswith(_OTHER_FORMATS):
        raise swdb.InputError(f"{file}: an export is JSON Lines, so name it .jsonl or .jsonl.gz")
    chosen = arguments.parse_where(where)
    with swdb.open(path, readonly=True) as db, db.snapshot():
        collection = arguments.collection_in(db, path, name)
        total, records = collection.count(chosen), collection.scan(chosen)
        # A progress bar would be garbled by records that are printed on the same terminal.
        is_shown = file == "-" and sys.stdout.isatty()
        bar = nullcontext(None) if is_shown else progress("Exporting", "records")
        with _output(file) as output, bar as report:
            records = _reported(records, total, report) if report else records
            count = write_with_settings(records, output, exported_settings(collection))
    say(f"Exported {counted(count, 'record')}.")


def _reported(records: Iterator[swdb.Record], total: int, report: Report) -> Iterator[swdb.Record]:
    for count, record in enumerate(records, 1):
        yield record
        if count % _RECORDS_PER_REPORT == 0:
            report(count / total, count)


@contextmanager
def _output(file: str) -> Iterator[IO[str]]:
    import gzip

    if file == "-":
        yield sys.stdout
        return
    checksummed = zstandard.ZstdCompressor(write_checksum=True)
    openers: dict[str, Any] = {".gz": gzip.open, ".zst": partial(zstandard.open, cctx=checksummed)}
    opener = openers.get(os.path.splitext(file)[1].lower(), open)
    # A pipe or a device must be written to, not replaced.
    is_special = os.path.exists(file) and not os.path.isfile(file)
    target = file if is_special else os.path.realpath(file)
    unfinished = target if is_special else f"{target}.{os.getpid()}.partial"
    try:
        with opener(unfinished, "wt", encoding="ascii") as output:
            yield output
        if not is_special:
            os.replace(unfinished, target)
    except OSError as error:
        error.filename = file
        raise
    finally:
        if not is_special:
            with suppress(OSError):
                os.remove(unfinished)
