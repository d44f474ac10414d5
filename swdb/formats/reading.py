"""Takes files of any format, one after another, to chunks of records."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, Final, Literal

from swdb.errors import InputError, brief
from swdb.extras import importing
from swdb.formats import jsonl, seismic, texts
from swdb.formats.chunks import CHUNK_ROWS, Chunk, Gathering, Row, rows_from
from swdb.formats.csr import CsrFile
from swdb.formats.detection import Format, format_of
from swdb.formats.streams import File, Source, files_of, sources_of
from swdb.vectors import Batch

_MATRICES: Final = ("csr", "npz", "seismic")
# In a folder, other files of text are likely to be code or settings.
_TEXT_SUFFIXES: Final = ("", ".txt", ".text", ".md", ".markdown", ".rst")
_INT64: Final = range(-(2**63), 2**63)


def read(
    *paths: str | os.PathLike[str], first_id: int = 0, terms: Literal["int", "str"] | None = None
) -> Iterator[Chunk]:
    """The records of files and folders, or of standard input for "-", in bounded memory.

    Each format is detected from the content. Plain text is split into passages. A file that is
    broken raises `InputError` when its turn comes.

    Args:
        first_id: the id of the first record that has none.
        terms: what JSON's keys are. By default they are ints if the first ones all look so.
    """
    if terms not in (None, "int", "str") or type(first_id) is not int:
        raise InputError("first_id must be an int, and terms must be 'int', 'str' or None")
    if wrong := [path for path in paths if not isinstance(path, str | os.PathLike)]:
        raise InputError(f"{brief(wrong[0])} is not a path")
    reading = Reading(list(map(os.fsdecode, paths)), first_id)
    reading.term_kind = terms
    return reading.chunks()


class Reading:
    def __init__(self, paths: Sequence[str], first_id: int = 0) -> None:
        self.term_kind: str | None = None
        self.most_rows = CHUNK_ROWS
        self.prose: Literal["passages", "queries", "refused"] = "passages"
        self.skipped: list[str] = []  # Files in folders that hold no records.
        self.passages: dict[str, int] = {}  # How many each text has had, by its label.
        self._files = [file for path in paths for file in files_of(path)]
        self._named: dict[str, str] = {}
        self._next_id = first_id
        self._done = 0.0  # The bytes of the files that have been read.
        self._position: Any = lambda: 0

    @property
    def share(self) -> float | None:
        """How much has been read, unless a pipe makes that unknown."""
        sizes = [file.size for file in self._files]
        if None in sizes:
            return None
        return min(1.0, float(self._done + self._position()) / max(1, sum(filter(None, sizes))))

    def check(self) -> Iterator[int]:
        """Reads the plain files of matrices for their errors, which is quick. Yields row counts."""
        first_id, kind = self._next_id, self.term_kind
        for file in self._each_file():
            for source in sources_of(file) if file.size is not None else ():
                if source.path is None:
                    break
                if (found := self._format(source)) in _MATRICES:
                    yield from (
                        len(chunk.ids) for chunk in self._matrix_chunks(source, found, file)
                    )
        self._next_id, self.term_kind, self.skipped = first_id, kind, []

    def chunks(self) -> Iterator[Chunk]:
        gathering = Gathering()
        for file in self._each_file():
            for source in sources_of(file):
                self._position = source.position
                if (found := self._format(source)) in _MATRICES:
                    yield from self._flush(gathering)
                    gathering = Gathering()
                    yield from self._matrix_chunks(source, found, file)
                    continue
                for row in self._rows(source, found, file):
                    gathering.add(row, self._number(1)[0] if row.id is None else row.id)
                    if len(gathering) >= self.most_rows or gathering.is_full:
                        yield from self._flush(gathering)
                        gathering = Gathering()
        yield from self._flush(gathering)

    def _each_file(self) -> Iterator[File]:
        self._done = 0
        for file in self._files:
            yield file
            self._done += file.size or 0
            self._position = lambda: 0

    def _format(self, source: Source) -> Format:
        found = format_of(source.head, source.suffix, is_named=source.is_named)
        is_text = found in ("text", "tsv")
        if source.is_named and found is None:
            raise source.error(
                "this is not JSON, text, a BigANN .csr, a SciPy .npz, Seismic's format or Parquet"
            )
        if source.is_named and is_text and self.prose == "refused":
            raise source.error(
                "this is plain text, not JSON or a matrix; to index text, import it into a new "
                "collection with --encoder bm25"
            )
        is_unwanted = self.prose == "refused" or (
            found == "text" and source.suffix not in _TEXT_SUFFIXES
        )
        if found is None or (is_text and is_unwanted and not source.is_named):
            self.skipped.append(source.name)
            return "empty"
        return "tsv" if is_text and self.prose == "queries" else found

    def _number(self, count: int) -> range:
        ids = range(self._next_id, self._next_id + count)
        if ids.start not in _INT64 or ids.stop > _INT64.stop:
            raise InputError(f"ids from {brief(ids.start)} on do not fit in 64 bits")
        self._next_id = ids.stop
        return ids

    def _flush(self, gathering: Gathering) -> Iterator[Chunk]:
        if gathering:
            chunk, self.term_kind = gathering.chunk(self.term_kind)
            yield chunk

    def _rows(self, source: Source, found: Format, file: File) -> Iterator[Row]:
        if found == "json":
            yield from _with_ids_or_without(self._json_rows(source))
        elif found == "parquet":
            yield from _with_ids_or_without(self._parquet_rows(source, file))
        elif found == "tsv":
            yield from texts.table_rows(source)
        elif found == "text" or (source.suffix in _TEXT_SUFFIXES and not source.head.strip()):
            if (first := self._named.setdefault(source.label, source.name)) != source.name:
                raise source.error(
                    f"its passages would get the ids of those of {first}; "
                    "import a folder that holds both"
                )
            self.passages[source.label] = 0
            for row in texts.passage_rows(source):
                self.passages[source.label] += 1
                yield row

    def _json_rows(self, source: Source) -> Iterator[Row]:
        """In a folder, a JSON file that does not start with a record is something else."""
        rows = jsonl.rows(source)
        try:
            yield from list(islice(rows, 1))
        except InputError:
            if source.is_named or source.suffix in (".jsonl", ".ndjson"):
                raise
            self.skipped.append(source.name)
        yield from rows

    def _parquet_rows(self, source: Source, file: File) -> Iterator[Row]:
        with importing:
            from swdb.formats import parquet

        with source.as_file() as path:
            for row, share in parquet.rows(path, source.name):
                self._reach(share, source, file)
                yield row

    def _reach(self, share: float, source: Source, file: File) -> None:
        """For a format that is not read through its stream."""
        if source.path is not None:
            self._position = lambda: share * (file.size or 0)

    def _matrix_chunks(self, source: Source, found: Format, file: File) -> Iterator[Chunk]:
        first = 0
        for batch in self._batches(source, found, file):
            if self.term_kind == "str" and batch.kind:
                raise source.error("a matrix has int terms, but the others are strings")
            self.term_kind = self.term_kind or batch.kind
            yield Chunk(self._number(len(batch)), batch, None, None, rows_from(source.name, first))
            first += len(batch)

    def _batches(self, source: Source, found: Format, file: File) -> Iterator[Batch]:
        if found == "seismic":
            self._position = source.position
            yield from seismic.batches(source, self.most_rows)
            return
        with source.as_file() as path:
            if found == "csr":
                batches = CsrFile(path, source.name).batches(self.most_rows)
            else:
                with importing:
                    from swdb.formats import npz  # With SciPy, which is slow to import.

                batches = npz.batches(path, source.name, self.most_rows)
            for batch, share in batches:
                self._reach(share, source, file)
                yield batch


def _with_ids_or_without(rows: Iterator[Row]) -> Iterator[Row]:
    """A lone record without an id is more likely broken than meant to be numbered."""
    has_ids = None
    for row in rows:
        if has_ids is None:
            has_ids = row.id is not None
        elif has_ids == (row.id is None):
            cause = (
                "no id, but those before it have one"
                if has_ids
                else "an id, unlike those before it"
            )
            raise InputError(f"{row.where} {row.number}: this record has {cause}")
        yield row
