"""Reads files of any supported format in turn, and yields their records in chunks."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Final, Literal

from swdb.errors import InputError, brief
from swdb.extras import importing
from swdb.formats import jsonl, seismic, texts
from swdb.formats.building import ChunkBuilder
from swdb.formats.chunks import CHUNK_ROWS, Chunk, rows_from
from swdb.formats.csr import CsrFile
from swdb.formats.detection import Format, format_of
from swdb.formats.fields import RawRecord
from swdb.formats.paths import File, files_of
from swdb.formats.streams import Stream, streams_of
from swdb.vectors import Batch

_MATRICES: Final = ("csr", "npz", "seismic")
# In a folder, other files of text are likely to be code or settings.
_TEXT_SUFFIXES: Final = ("", ".txt", ".text", ".md", ".markdown", ".rst")
_INT64: Final = range(-(2**63), 2**63)


def read(
    *paths: str | os.PathLike[str], first_id: int = 0, terms: Literal["int", "str"] | None = None
) -> Iterator[Chunk]:
    """Yields the records of files and folders in chunks. The path "-" is standard input.

    Each file's format is detected from its content, and plain text is split into passages. Memory
    use does not grow with the input. A broken file raises `InputError` when the reading reaches it.

    Args:
        first_id: Records that have no id are numbered from this one.
        terms: This says whether the keys of a JSON vector are "int" or "str" terms. By default they
            are ints if all the keys in the first chunk spell ints.
    """
    if terms not in (None, "int", "str") or type(first_id) is not int:
        raise InputError("first_id must be an int, and terms must be 'int', 'str' or None")
    if wrong := [path for path in paths if not isinstance(path, str | os.PathLike)]:
        raise InputError(f"{brief(wrong[0])} is not a path")
    reader = FileReader(list(map(os.fsdecode, paths)), first_id)
    reader.term_kind = terms
    return reader.chunks()


class FileReader:
    """Reads the files of one import. Set its public attributes before reading from it."""

    def __init__(self, paths: Sequence[str], first_id: int = 0) -> None:
        self.term_kind: str | None = None
        self.most_rows = CHUNK_ROWS
        # Plain text is split into passages, read as lines of `id<TAB>query`, or not accepted.
        self.text_files: Literal["passages", "queries", "refused"] = "passages"
        self.skipped: list[str] = []  # These are the files in folders that were passed over.
        # This counts the passages of each text file, by the file's label.
        self.passages: dict[str, int] = {}
        self._files = [file for path in paths for file in files_of(path)]
        self._text_names: dict[str, str] = {}
        self._next_id = first_id
        self._done = 0.0  # This adds up the sizes of the files that are finished.
        self._position: Any = lambda: 0

    @property
    def share(self) -> float | None:
        """The share of the input that has been read, or None if some of it is a pipe."""
        sizes = [file.size for file in self._files]
        if None in sizes:
            return None
        return min(1.0, float(self._done + self._position()) / max(1, sum(filter(None, sizes))))

    def check(self) -> Iterator[int]:
        """Reads the uncompressed matrix files just to find errors, which is quick.

        It yields the number of rows in each chunk, for reporting progress.
        """
        first_id, kind = self._next_id, self.term_kind
        for file in self._each_file():
            for stream in streams_of(file) if file.size is not None else ():
                if stream.path is None:
                    break
                if (found := self._format(stream)) in _MATRICES:
                    yield from (
                        len(chunk.ids) for chunk in self._matrix_chunks(stream, found, file)
                    )
        self._next_id, self.term_kind, self.skipped = first_id, kind, []

    def chunks(self) -> Iterator[Chunk]:
        builder = ChunkBuilder()
        for file in self._each_file():
            for stream in streams_of(file):
                self._position = stream.position
                if (found := self._format(stream)) in _MATRICES:
                    yield from self._flush(builder)
                    builder = ChunkBuilder()
                    yield from self._matrix_chunks(stream, found, file)
                    continue
                for record in self._records(stream, found, file):
                    builder.add(record, self._number(1)[0] if record.id is None else record.id)
                    if len(builder) >= self.most_rows or builder.is_full:
                        yield from self._flush(builder)
                        builder = ChunkBuilder()
        yield from self._flush(builder)

    def _each_file(self) -> Iterator[File]:
        self._done = 0
        for file in self._files:
            yield file
            self._done += file.size or 0
            self._position = lambda: 0

    def _format(self, stream: Stream) -> Format:
        found = format_of(stream.head, stream.suffix, is_named=stream.is_named)
        is_text = found in ("text", "tsv")
        if stream.is_named and found is None:
            raise stream.error(
                "this is not JSON, text, a BigANN .csr, a SciPy .npz, Seismic's format or Parquet"
            )
        if stream.is_named and is_text and self.text_files == "refused":
            raise stream.error(
                "this is plain text, not JSON or a matrix; to index text, import it into a new "
                "collection with --encoder bm25"
            )
        is_unwanted = self.text_files == "refused" or (
            found == "text" and stream.suffix not in _TEXT_SUFFIXES
        )
        if found is None or (is_text and is_unwanted and not stream.is_named):
            self.skipped.append(stream.name)
            return "empty"
        return "tsv" if is_text and self.text_files == "queries" else found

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

    def _records(self, stream: Stream, found: Format, file: File) -> Iterator[RawRecord]:
        if found == "json":
            yield from _all_with_ids_or_none(self._json_records(stream))
        elif found == "parquet":
            yield from _all_with_ids_or_none(self._parquet_records(stream, file))
        elif found == "tsv":
            yield from texts.table_records(stream)
        elif found == "text" or (stream.suffix in _TEXT_SUFFIXES and not stream.head.strip()):
            if (first := self._text_names.setdefault(stream.label, stream.name)) != stream.name:
                raise stream.error(
                    f"its passages would get the ids of those of {first}; "
                    "import a folder that holds both"
                )
            self.passages[stream.label] = 0
            for record in texts.passage_records(stream):
                self.passages[stream.label] += 1
                yield record

    def _json_records(self, stream: Stream) -> Iterator[RawRecord]:
        """In a folder, a JSON file that does not start with a record is skipped as unrelated."""
        records = jsonl.records(stream)
        try:
            yield from list(islice(records, 1))
        except InputError:
            if stream.is_named or stream.suffix in (".jsonl", ".ndjson"):
                raise
            self.skipped.append(stream.name)
        yield from records

    def _parquet_records(self, stream: Stream, file: File) -> Iterator[RawRecord]:
        with importing:
            from swdb.formats import parquet

        with stream.as_file() as path:
            for record, share in parquet.records(path, stream.name):
                self._set_share(share, stream, file)
                yield record

    def _set_share(self, share: float, stream: Stream, file: File) -> None:
        """Records the progress of a format that is read from its path, not from its stream."""
        if stream.path is not None:
            self._position = lambda: share * (file.size or 0)

    def _matrix_chunks(self, stream: Stream, found: Format, file: File) -> Iterator[Chunk]:
        first = 0
        for batch in self._batches(stream, found, file):
            if self.term_kind == "str" and batch.kind:
                raise stream.error(
                    "a matrix has int terms, but the other records have string terms"
                )
            self.term_kind = self.term_kind or batch.kind
            yield Chunk(self._number(len(batch)), batch, None, None, rows_from(stream.name, first))
            first += len(batch)

    def _batches(self, stream: Stream, found: Format, file: File) -> Iterator[Batch]:
        if found == "seismic":
            self._position = stream.position
            yield from seismic.batches(stream, self.most_rows)
            return
        with stream.as_file() as path:
            if found == "csr":
                batches = CsrFile(path, stream.name).batches(self.most_rows)
            else:
                with importing:
                    from swdb.formats import npz  # It imports SciPy, which is slow.

                batches = npz.batches(path, stream.name, self.most_rows)
            for batch, share in batches:
                self._set_share(share, stream, file)
                yield batch


def _all_with_ids_or_none(records: Iterator[RawRecord]) -> Iterator[RawRecord]:
    """A record that lacks the id that the others have is probably broken, so it is refused."""
    has_ids = None
    for record in records:
        if has_ids is None:
            has_ids = record.id is not None
        elif has_ids == (record.id is None):
            cause = (
                "no id, but those before it have one"
                if has_ids
                else "an id, unlike those before it"
            )
            raise InputError(f"{record.where} {record.number}: this record has {cause}")
        yield record
