"""Reads files of any supported format in turn, and yields their records in chunks."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, Final, Literal, NamedTuple

from swdb.errors import InputError, brief
from swdb.extras import importing
from swdb.formats import jsonl, matrices, npy, queries, texts
from swdb.formats.building import ChunkBuilder
from swdb.formats.choosing import TABLES, chosen_format, may_be_incidental
from swdb.formats.chunks import CHUNK_ROWS, Chunk, rows_from
from swdb.formats.fields import NUMBERING_ADVICE, RawRecord
from swdb.formats.ids import MOST_REMEMBERED
from swdb.formats.matrices import MATRICES
from swdb.formats.notes import Notes
from swdb.formats.options import ReadOptions
from swdb.formats.paths import File, files_of
from swdb.formats.streams import Stream, streams_of
from swdb.formats.walking import Globs
from swdb.vectors.dense import Dense

_MATRIX_SUFFIXES: Final = (".csr", ".npz", ".bin")
_INT64: Final = range(-(2**63), 2**63)
# So many characters of a file in a folder are read before any of its records is passed on. A file
# with an error in that part can be skipped as a whole.
_TRIAL_CHARACTERS: Final = 4 << 20


def read(
    *paths: str | os.PathLike[str],
    first_id: int = 0,
    terms: Literal["int", "str"] | None = None,
    format: str | None = None,
    id_field: str | None = None,
    text_field: str | Sequence[str] | None = None,
    encoding: str | None = None,
    include: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    dense: bool = False,
) -> Iterator[Chunk]:
    """Yields the records of files and folders in chunks. The path "-" is standard input.

    Each file's format is detected, and plain text is split into passages. Memory use does not grow
    with the input. A broken file raises `InputError` when the reading reaches it. If the file was
    only found in a folder, it is skipped instead, with a warning on the `swdb` logger.

    Args:
        first_id: Records that have no id are numbered from this one.
        terms: This says whether the keys of a JSON vector are "int" or "str" terms. By default they
            are ints if all the keys in the first chunk spell ints.
        format: The format of every file, such as "csv", "jsonl" or "text".
        id_field: The field or column that holds the id. With "", the records are numbered.
        text_field: The field or column that holds the text, or a list of several to join.
        encoding: The character encoding of files that have no byte-order mark, such as "cp1252".
        include: A glob such as "*.py", or a list of them. Only the files of a folder that match
            are read, and that includes source code.
        exclude: A glob, or a list of them, for the files and inner folders to leave out.
        dense: Whether to read dense vectors, from a field such as "embedding" or from .npy files.
            Otherwise such a field is metadata. The dense vectors of an export are always read.
    """
    if terms not in (None, "int", "str") or type(first_id) is not int:
        raise InputError("first_id must be an int, and terms must be 'int', 'str' or None")
    if wrong := [path for path in paths if not isinstance(path, str | os.PathLike)]:
        raise InputError(f"{brief(wrong[0])} is not a path")
    fields: Any = text_field if isinstance(text_field, list | tuple | None) else [text_field]
    globs = Globs.of(include, exclude)
    options = ReadOptions(format, id_field, tuple(fields or ()), encoding, globs=globs, dense=dense)
    reader = FileReader(list(map(os.fsdecode, paths)), first_id, options)
    reader.term_kind = terms
    return _with_notes_logged(reader)


def _with_notes_logged(reader: FileReader) -> Iterator[Chunk]:
    log = logging.getLogger("swdb")
    for chunk in chain(reader.chunks(), [None]):
        for note in reader.notes.drain():
            log.log(logging.INFO if note.kind == "layout" else logging.WARNING, "%s", note.message)
        if chunk is not None:
            yield chunk


def _rarer_records(stream: Stream, found: str) -> Iterator[RawRecord]:
    """Reads a table, TREC's text or HTML. Importing their readers would slow every other file."""
    with importing:
        from swdb.formats import pages, tables, trec

    return {"html": pages.records, "trec": trec.records}.get(found, tables.records)(stream)


class Skipped(NamedTuple):
    """A file in a folder or an archive that gave no records."""

    name: str
    label: str
    is_unreadable: bool  # It had an error. Otherwise it is of a kind that is not imported.


class FileReader:
    """Reads the files of one import. Set its public attributes before reading from it."""

    def __init__(
        self, paths: Sequence[str], first_id: int = 0, options: ReadOptions | None = None
    ) -> None:
        self.options = options or ReadOptions()
        self.term_kind: str | None = None
        self.most_rows = CHUNK_ROWS
        self.notes = Notes()
        self.skipped: list[Skipped] = []
        # This counts the passages of each text file, by the file's label.
        self.passages: dict[str, int] = {}
        self._files = [file for path in paths for file in files_of(path, self.options.globs)]
        self._sizes = [file.size for file in self._files]
        self._text_names: dict[str, str] = {}
        self._claimed: dict[int | str, int] = {}  # For each id, the hash of its text.
        self._next_id = first_id
        self._done = 0.0  # This adds up the sizes of the files that are finished.
        self._position: Callable[[], float] = lambda: 0

    @property
    def share(self) -> float | None:
        """The share of the input that has been read, or None if some of it is a pipe."""
        sizes = self._sizes
        if None in sizes:
            return None
        return min(1.0, float(self._done + self._position()) / max(1, sum(filter(None, sizes))))

    def check(self) -> Iterator[int]:
        """Reads the uncompressed matrix files just to find errors, which is quick.

        If there are .npy files, it reads everything instead, because a missing row would give the
        later records the wrong vectors. It yields the number of rows in each chunk, for reporting
        progress.
        """
        before = self._next_id, self.term_kind
        if self._arrays() and all(file.size is not None for file in self._files):
            yield from (len(chunk.ids) for chunk in self.chunks())
        else:
            yield from self._check_matrices()
        (self._next_id, self.term_kind), self.skipped, self.notes = before, [], Notes()

    def _check_matrices(self) -> Iterator[int]:
        for file in self._each_file(self._others()):
            for stream in self._streams(file) if file.size is not None else ():
                if stream.path is None or b"\0" not in stream.head:  # Every matrix has zeros.
                    break
                if (found := self._format(stream, file)) and found in MATRICES:
                    yield from (len(x.ids) for x in self._matrix_chunks(stream, found, file))

    def chunks(self) -> Iterator[Chunk]:
        if not (arrays := self._arrays()):
            return self._record_chunks()
        if not self._others():
            return self._array_chunks()
        self.options = replace(self.options, dense_source="array")
        return npy.paired(self._record_chunks(), self._dense_rows(arrays))

    def _arrays(self) -> list[File]:
        return list(filter(npy.is_array, self._files)) if self.options.dense else []

    def _others(self) -> list[File]:
        return [x for x in self._files if not (self.options.dense and npy.is_array(x))]

    def _array_chunks(self) -> Iterator[Chunk]:
        for file in self._each_file(self._files):
            for stream in self._streams(file):
                self.notes.describe(stream.name, "dense vectors: each row is a numbered record")
                for rows, first, share in npy.batches(stream, self.most_rows):
                    self._set_share(share, stream, file)
                    place = rows_from(stream.name, first)
                    yield Chunk(self._number(len(rows)), None, None, None, place, rows)

    def _dense_rows(self, arrays: list[File]) -> Iterator[Dense | None]:
        for file in arrays:
            for stream in streams_of(file, self.options, self.notes):
                self.notes.describe(stream.name, "the dense vectors of those records, in order")
                for rows, _, _ in npy.batches(stream, self.most_rows):
                    yield from rows

    def _record_chunks(self) -> Iterator[Chunk]:
        builder = ChunkBuilder()
        for file in self._each_file(self._others()):
            for stream in self._streams(file):
                if (found := self._format(stream, file)) and found in (*MATRICES, "ciff"):
                    yield from self._flush(builder)
                    builder = ChunkBuilder()
                    yield from self._matrix_chunks(stream, found, file)
                    continue
                records = self._records(stream, found, file)
                if self.options.format == "tokens":
                    records = queries.with_tokens_counted(stream, records)
                for record in self._unless_unreadable(stream, found, records):
                    builder.add(record, self._number(1)[0] if record.id is None else record.id)
                    if len(builder) >= self.most_rows or builder.is_full:
                        yield from self._flush(builder)
                        builder = ChunkBuilder()
        yield from self._flush(builder)

    def chunks_of(self, file: File, first_id: int) -> Iterator[Chunk]:
        """Reads this one file, in place of those that the reader was made with."""
        self._files, self._next_id, self._claimed = [file], first_id, {}
        return self.chunks()

    def _each_file(self, files: list[File]) -> Iterator[File]:
        self._done, self._sizes = 0, [file.size for file in files]
        for file in files:
            yield file
            self._done += file.size or 0
            self._position = lambda: 0

    def _streams(self, file: File) -> Iterator[Stream]:
        """Opens a file. If it was only found in a folder and cannot be unpacked, it is skipped."""
        is_started = False
        try:
            for stream in streams_of(file, self.options, self.notes):
                is_started, self._position = True, stream.position
                yield stream
        except InputError as error:
            if file.is_named:
                raise
            cause = InputError(f"the rest of {error}") if is_started else error
            self._skip(file.path, file.label, cause)

    def _skip(self, name: str, label: str, error: InputError | None = None) -> None:
        self.skipped.append(Skipped(name, label, is_unreadable=error is not None))
        if error is not None:
            self.notes.warn("skipped", name, f"Skipped {error}")

    def _format(self, stream: Stream, file: File) -> str | None:
        if (found := chosen_format(stream, file)) is None:
            self._skip(stream.name, stream.label)
        return found

    def _unless_unreadable(
        self, stream: Stream, found: str | None, records: Iterator[RawRecord]
    ) -> Iterator[RawRecord]:
        """Returns the records, or none if the file is in a folder and has an early error."""
        tried: list[RawRecord] = []
        size, first_note = 0, len(self.notes.waiting)
        try:
            while not stream.is_named and size < _TRIAL_CHARACTERS:
                if (record := next(records, None)) is None:
                    break
                tried.append(record)
                size += record.size
            if tried and may_be_incidental(stream, found):
                self._claim_ids(tried)
        except InputError as error:
            self.notes.take_back(first_note)
            # A folder's .json files are mostly settings, which were never meant to be records.
            is_unrelated = stream.suffix == ".json" and not tried
            self._skip(stream.name, stream.label, None if is_unrelated else error)
            return iter(())
        return chain(tried, records)

    def _claim_ids(self, records: list[RawRecord]) -> None:
        """Unrelated files often use the same ids, which must not stop the import of a folder."""
        sums: dict[int | str, int] = {}
        for record in records:
            id, own = record.id, hash(record.text)
            if id is not None and sums.setdefault(id, self._claimed.get(id, own)) != own:
                raise InputError(
                    f"{record.where} {record.number}: an earlier record has the id {brief(id)} "
                    f"too; {NUMBERING_ADVICE}"
                )
        if len(self._claimed) < MOST_REMEMBERED:
            self._claimed |= sums

    def _number(self, count: int) -> range:
        ids = range(self._next_id, self._next_id + count)
        if ids.start not in _INT64 or ids.stop > _INT64.stop:
            raise InputError(f"ids from {brief(ids.start)} on do not fit in 64 bits")
        self._next_id = ids.stop
        return ids

    def _flush(self, builder: ChunkBuilder) -> Iterator[Chunk]:
        if builder:
            chunk, self.term_kind = builder.chunk(self.term_kind)
            yield chunk

    def _records(self, stream: Stream, found: str | None, file: File) -> Iterator[RawRecord]:
        if found == "jsonl":
            return jsonl.records(stream)
        if found == "parquet":
            return self._parquet_records(stream, file)
        if found in (*TABLES, "trec"):
            return _rarer_records(stream, found)
        if found == "text" and (
            self.options.purpose == "queries" or self.options.format == "tokens"
        ):
            return queries.line_records(stream)
        if found in ("text", "html"):
            if (first := self._text_names.setdefault(stream.label, stream.name)) != stream.name:
                raise stream.error(
                    f"its passages would get the ids of those of {first}; "
                    "import a folder that holds both"
                )
            return self._passages(stream, found)
        return iter(())

    def _passages(self, stream: Stream, found: str) -> Iterator[RawRecord]:
        count, is_page = 0, found == "html"
        for record in _rarer_records(stream, found) if is_page else texts.passage_records(stream):
            if (count := count + 1) == 1:
                stream.notes.describe(
                    stream.name,
                    f"{'the visible text of HTML' if is_page else 'plain text'}: each passage is a "
                    "record; the id is its path and number; the metadata says where it is from",
                )
            yield record
        self.passages[stream.label] = count

    def _parquet_records(self, stream: Stream, file: File) -> Iterator[RawRecord]:
        with importing:
            from swdb.formats import parquet

        with stream.as_file() as path:
            for record, share in parquet.records(path, stream):
                self._set_share(share, stream, file)
                yield record

    def _set_share(self, share: float | None, stream: Stream, file: File) -> None:
        """Records the progress of a format that is read from its path, not from its stream."""
        if share is not None and stream.path is not None:
            self._position = lambda: share * (file.size or 0)

    def _matrix_chunks(self, stream: Stream, found: str, file: File) -> Iterator[Chunk]:
        """A broken matrix stops the import, as without it the later rows would get other ids."""
        if found == "ciff":
            with importing:
                from swdb.formats import ciff

            for chunk, kind in ciff.chunks(stream, self.term_kind, self.most_rows):
                self.term_kind = self.term_kind or kind
                yield chunk
            return
        first, batches = 0, matrices.batches(stream, found, self.most_rows)
        if not stream.is_named and stream.suffix not in _MATRIX_SUFFIXES:
            try:  # Other binary files may start as a matrix does.
                batches = chain(list(islice(batches, 2)), batches)
            except InputError as error:
                self._skip(stream.name, stream.label, error)
                return
        for batch, share in batches:
            if self.term_kind == "str" and batch.kind:
                raise stream.error(
                    "a matrix has int terms, but the other records have string terms"
                )
            self.term_kind = self.term_kind or batch.kind
            self._set_share(share, stream, file)
            yield Chunk(self._number(len(batch)), batch, None, None, rows_from(stream.name, first))
            first += len(batch)
