"""`swdb import`."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace as replaced
from itertools import chain, islice
from typing import Any, Final

import click

import swdb
from swdb.cli.arguments import (
    INDEXES,
    PRECISIONS,
    collection_option,
    database_argument,
    field_options,
    is_bm25,
    size_or_model,
)
from swdb.cli.chunk_writer import ChunkWriter, errors_located
from swdb.cli.import_settings import NewSettings, new_settings
from swdb.cli.output import counted, say
from swdb.cli.progress import progress
from swdb.cli.sync.command import sync_folders
from swdb.cli.sync.folder import Folder
from swdb.formats import Chunk
from swdb.formats.choosing import ENCODER_ADVICE, TOKENS_ADVICE
from swdb.formats.options import FORMATS, ReadOptions
from swdb.formats.reading import FileReader
from swdb.formats.walking import Globs

# A model is slow, so its texts are committed in smaller chunks. An interruption then loses little.
_MODEL_ROWS: Final = 256
# A first sync reads this many records twice, to choose the settings of a new collection.
_TRIAL_ROWS: Final = 1000
_LISTED_SKIPS: Final = 3


@click.command("import")
@database_argument
@click.argument(
    "paths",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(readable=False, allow_dash=True),
)
@collection_option
@click.option(
    "--format",
    metavar="F",
    type=click.Choice(FORMATS, case_sensitive=False),
    help=f"Read every file in this format instead of detecting it. F is {', '.join(FORMATS)}.",
)
@field_options
@click.option(
    "--include",
    metavar="GLOB",
    multiple=True,
    help="Read only the files of a folder that match this glob, such as '*.py'. "
    "Repeat the option to give several.",
)
@click.option(
    "--exclude",
    metavar="GLOB",
    multiple=True,
    help="Leave out the files and inner folders that match this glob, such as node_modules.",
)
@click.option(
    "--sync",
    is_flag=True,
    help="Make the collection match the folders. Read only new and changed files, and delete the "
    "records of files that are gone.",
)
@click.option(
    "--precision",
    type=PRECISIONS,
    help="Choose how a new collection stores weights. The default, float32, keeps 7 digits. "
    "float16 takes less space, and int8 the least.",
)
@click.option(
    "--index",
    type=INDEXES,
    help="Choose a new collection's index. The default, wave, is fast and approximate. "
    "flat is always exact.",
)
@click.option(
    "--budget",
    metavar="X",
    type=float,
    help="Limit a new collection's index to X times the size of its vectors.",
)
@click.option(
    "--encoder",
    metavar="E",
    help="Choose how a new collection turns text into vectors. E is BM25 for a language, such as "
    "bm25:english, or the name or folder of a sparse model.",
)
@click.option(
    "--dense",
    metavar="MODEL_OR_SIZE",
    type=size_or_model,
    help="Give a new collection's records dense vectors too. With a size, they are read from a "
    "field such as 'embedding', or from .npy files. A model makes them from the texts.",
)
@click.option(
    "--first-id",
    metavar="N",
    default=0,
    help="Give the ids N, N+1 and so on to records that have no id. The default is 0.",
)
@click.option(
    "--replace",
    is_flag=True,
    help="Overwrite a stored record that has the same id but differs. "
    "Without this option, such a record stops the import with an error.",
)
def import_files(
    path: str,
    paths: tuple[str, ...],
    name: str,
    format: str | None,
    id_field: str | None,
    text_fields: tuple[str, ...],
    encoding: str | None,
    include: tuple[str, ...],
    exclude: tuple[str, ...],
    sync: bool,
    first_id: int,
    replace: bool,
    **settings: Any,
) -> None:
    """Store the records from files or folders, and index them.

    A FILE can be CSV, TSV, JSON Lines, Parquet, CIFF, a BigANN .csr, a SciPy .npz, Seismic's binary
    format, or a folder of such files. If the collection has an encoder, it can also be plain text,
    HTML or TREC's documents. Files may be compressed, and - means standard input. The database DB
    is created if it does not exist.

    A .npy file holds dense vectors. Its rows go to the records of the other files, in order.

    The import starts by saying which fields it took for the id, the text and the metadata.

    A record that is already stored unchanged is skipped, so you can finish an interrupted import by
    running it again.

    \b
    Examples:
      swdb import corpus.swdb vectors.jsonl.gz --precision float16
      swdb import shop.swdb items.csv --id-field sku --text-field blurb --encoder bm25:english
      swdb import notes.swdb some-folder --encoder bm25:english --sync
      swdb import papers.swdb papers.jsonl embeddings.npy --encoder bm25:english --dense 384
    """
    started = time.monotonic()
    given = {setting: value for setting, value in settings.items() if value is not None}
    options = ReadOptions(format, id_field, text_fields, encoding, globs=Globs.of(include, exclude))
    if sync:
        if first_id:
            raise click.UsageError("--first-id has no use with --sync, which numbers each file.")
        _sync(path, paths, name, given, options, replace)
        return
    writer = None
    try:
        reader = FileReader(paths, first_id, options)
        is_new = _fit_to_collection(reader, path, name, given)
        with progress("Checking", "rows") as report:
            rows = 0
            for count in reader.check():
                report(reader.share, rows := rows + count)
        chunks, chosen = _started(reader, name, given, is_new)
        with swdb.open(path, maintenance="manual") as db:
            collection = db.collection(name, **chosen.settings)
            settings = collection.settings
            for note in chosen.notes:
                reader.notes.warn("settings", note, note)
            writer = ChunkWriter(collection, replace=replace)
            with progress("Storing", "records") as report:
                for chunk in chunks:
                    writer.store(chunk)
                    _say_notes(reader)
                    report(reader.share, writer.records)
            if replace:
                _delete_old_passages(db, collection, reader.passages)
            with progress("Indexing") as report:
                collection.optimize(progress=report)
            records = len(collection)
    except BaseException as error:
        if writer is not None:
            # A script may expect just one line from an import that fails at once.
            _say_notes(reader, with_layouts=bool(writer.records))
        if writer is not None and writer.records:
            advice = "" if isinstance(error, swdb.InputError) else "; run it again to finish"
            error.add_note(f"{writer.summary()} before the import stopped{advice}")
        elif "nothing was written" not in str(error):
            error.add_note("No records were stored")
        raise
    _say_notes(reader)
    if reader.skipped:
        say(_skipped_note(reader))
    _say_what_searches_miss(writer, settings, reader.notes.settings or {})
    seconds = time.monotonic() - started
    say(f"{writer.summary()} in {seconds:.1f} s. The collection has {counted(records, 'record')}.")


def _say_what_searches_miss(
    writer: ChunkWriter, settings: dict[str, Any], exported: dict[str, Any]
) -> None:
    encoder, has_model = settings["encoder"], isinstance(settings["dense"], str)
    if encoder is None and not has_model and writer.bare:
        say(f"No search will find the {counted(writer.bare, 'record')} without a vector.")
    if writer.with_vectors and encoder not in (None, exported.get("encoder")):
        say(
            f"The encoder was not used for the {counted(writer.with_vectors, 'record')} with a "
            "vector. A text query finds those only if the same encoder made their vectors."
        )
    if writer.with_dense and has_model and settings["dense"] != exported.get("dense"):
        say(
            f"The dense model was not used for the {counted(writer.with_dense, 'record')} with a "
            "dense vector. A text query finds those only if the same model made their vectors."
        )
    if isinstance(settings["dense"], int) and (lacking := writer.records - writer.with_dense):
        say(f"No dense vector was found for {counted(lacking, 'record')}.")


def _sync(
    path: str,
    paths: tuple[str, ...],
    name: str,
    given: dict[str, Any],
    options: ReadOptions,
    replace: bool,
) -> None:
    started, chosen = time.monotonic(), NewSettings(given, [])
    folders = [Folder(folder, path, options) for folder in paths]
    reader = FileReader([], options=options)
    if _fit_to_collection(reader, path, name, given):
        # A new collection's settings depend on its first records, as they do without --sync.
        trial = FileReader(list({x.name: x.path for x in folders}.values()), options=reader.options)
        trial.most_rows = _TRIAL_ROWS
        _, chosen = _started(trial, name, given, is_new=True)
        reader.options = trial.options
    with swdb.open(path, maintenance="manual") as db:
        collection = db.collection(name, **chosen.settings)
        _say_notes(reader, *chosen.notes)
        summary = sync_folders(
            collection, folders, reader, lambda: _say_notes(reader), replace=replace
        )
        records = counted(len(collection), "record")
    if reader.skipped:
        say(_skipped_note(reader))
    say(f"{summary} in {time.monotonic() - started:.1f} s. The collection has {records}.")


def _fit_to_collection(reader: FileReader, path: str, name: str, given: dict[str, Any]) -> bool:
    """Tells the reader the collection's kind of terms, and what it can make of texts.

    It returns whether the collection is new. The settings for a new collection are tried in a
    temporary database, so that a wrong setting leaves nothing behind.
    """
    encoder, dense, is_new = given.get("encoder"), given.get("dense"), True
    with suppress(swdb.NotFoundError), swdb.open(path, readonly=True) as db:
        figures, is_new = db[name].stats(), False
        reader.term_kind = figures["terms"]["kind"]
        encoder = encoder or figures["settings"]["encoder"]
        dense = dense or figures["settings"]["dense"]
    if is_new:
        with swdb.open(maintenance="manual") as db:
            trial = db.collection(name, **given)
            if encoder:
                trial.search("")
    if encoder is None:
        reader.options = replaced(reader.options, purpose="vectors")
    elif not is_bm25(encoder):
        reader.most_rows = _MODEL_ROWS
    _fit_to_dense(reader, dense)
    return is_new


def _fit_to_dense(reader: FileReader, dense: int | str | None) -> None:
    reader.options = replaced(reader.options, dense=dense is not None)
    if isinstance(dense, str) and reader.options.dense_source is None:
        reader.options = replaced(reader.options, dense_source="model")
        reader.most_rows = _MODEL_ROWS


def _started(
    reader: FileReader, name: str, given: dict[str, Any], is_new: bool
) -> tuple[Iterator[Chunk], NewSettings]:
    """Reads the first chunk now, so that most bad files are found before a database is made.

    It returns all the chunks, and the settings with which to open the collection.
    """
    chunks = reader.chunks()
    first = list(islice(chunks, 1))
    if not first and reader.skipped:
        causes = [note.message for note in reader.notes.drain() if note.kind == "skipped"]
        summary = _skipped_note(reader).removesuffix(".")
        raise swdb.InputError(". ".join(["there is nothing to import", *causes[:1], summary]))
    if not first and reader.options.globs.include:
        raise swdb.InputError(
            "there is nothing to import, as --include matches no file with records"
        )
    chosen = NewSettings(given, [])
    if is_new:
        chosen = new_settings(name, given, reader.notes.settings, next(iter(first), None))
        if first and first[0].dense:
            _try_dense(first[0], chosen.settings)
    if chosen.settings.get("encoder"):
        reader.options = replaced(reader.options, purpose="documents")
    if "dense" in chosen.settings:
        _fit_to_dense(reader, chosen.settings["dense"])
    if first and first[0].vectors is first[0].dense is None and reader.options.needs_vectors:
        raise swdb.InputError(
            f"{first[0]._place(0)}: no record has a vector; {ENCODER_ADVICE}, {TOKENS_ADVICE}"
        )
    return chain(_drained(first), chunks), chosen


def _try_dense(chunk: Chunk, settings: dict[str, Any]) -> None:
    """A wrong size must not leave a collection behind, as the next attempt could not change it."""
    rows = [row for row, dense in enumerate(chunk.dense or ()) if dense is not None][:1]
    with swdb.open(maintenance="manual") as db, errors_located(chunk):
        first = chunk.take(rows)
        db.collection(**settings).add(first.ids, dense=first.dense)


def _drained(chunks: list[Chunk]) -> Iterator[Chunk]:
    while chunks:
        yield chunks.pop()


def _delete_old_passages(
    db: swdb.Database, collection: swdb.Collection, counts: dict[str, int]
) -> None:
    """Deletes the passages that lie past the end of a text that has become shorter."""
    with db.transaction():
        for label, count in counts.items():
            if f"{label}#{count + 1}" in collection:
                collection.delete(where={"source": label, "passage": {"$gt": count}})


def _say_notes(reader: FileReader, *more: str, with_layouts: bool = True) -> None:
    notes = [x.message for x in reader.notes.drain() if with_layouts or x.kind != "layout"]
    for message in [*notes, *more]:
        say(message.removesuffix(".") + ".")


def _skipped_note(reader: FileReader) -> str:
    sentences = []
    for is_unreadable, kind in ((True, "that could not be read"), (False, "of other kinds")):
        if names := [x.name for x in reader.skipped if x.is_unreadable == is_unreadable]:
            shown = ", ".join(names[:_LISTED_SKIPS] + ["..."] * (len(names) > _LISTED_SKIPS))
            needs_encoder = reader.options.needs_vectors and not is_unreadable
            advice = "; text needs --encoder bm25:english" if needs_encoder else ""
            sentences.append(f"Skipped {counted(len(names), 'file')} {kind} ({shown}){advice}.")
    return " ".join(sentences)
