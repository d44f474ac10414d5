"""Reads the Common Index File Format, in which search engines exchange an inverted index.

The file is a series of protobuf messages, each after its length: a header, a list of postings for
each term, and a record for each document. A posting is the gap from the document before it, and a
weight. The postings are sorted by document on their way through a temporary file.
"""

from __future__ import annotations

import tempfile
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any, Final

import numpy as np
from numpy.typing import NDArray

from swdb.errors import brief
from swdb.formats.building import is_int_term
from swdb.formats.chunks import CHUNK_ENTRIES, Chunk, rows_from
from swdb.formats.streams import Stream
from swdb.vectors import from_entries
from swdb.vectors.entries import Entries, starts_of

# So many bytes of postings are decoded and sorted at a time, which takes 40 times as much memory.
_RUN_BYTES: Final = 4 << 20
# A protobuf key is a field's number times 8, plus 0 for a varint or 2 for bytes after their length.
_POSTING, _GAP, _WEIGHT = 4 * 8 + 2, 1 * 8, 2 * 8
_FIXED_SIZES: Final = {1: 8, 5: 4}
_ENTRY: Final = np.dtype([("document", "<i4"), ("term", "<i4"), ("weight", "<i4")])


def chunks(stream: Stream, kind: str | None, most_rows: int) -> Iterator[tuple[Chunk, str | None]]:
    """Yields chunks with the kind of their terms. `kind` is the one wanted, if that is known."""
    stream.notes.describe(
        stream.name,
        "CIFF: each document is a record, and the counts in its postings are its weights",
    )
    with tempfile.TemporaryFile(prefix="swdb-") as file:
        postings = _Postings(file)
        try:
            header, _ = _fields(_message(stream))
            if (version := header.get(1, 0)) != 1:
                raise _Damage(f"its version is {brief(version)}, and only version 1 is known")
            names = [postings.add(_message(stream)) for _ in range(_int(header, 2))]
            postings.flush()
            terms = _int_terms(stream, names, kind)
            total = _int(header, 3)
            step = max(1, min(most_rows, CHUNK_ENTRIES * total // max(1, postings.count)))
            for first in range(0, total, step):
                documents = [_document(stream) for _ in range(min(step, total - first))]
                place = rows_from(stream.name, first)
                numbers, ids = zip(*documents, strict=True)
                entries = postings.take(np.array(numbers), is_last=first + step >= total)
                if terms is not None:
                    batch = from_entries(replace(entries, terms=terms[entries.terms]), place)
                else:
                    used, inverse = np.unique(entries.terms, return_inverse=True)
                    batch = from_entries(replace(entries, terms=inverse.astype(np.int64)), place)
                    batch = replace(batch, names=[names[x] for x in used.tolist()] or None)
                yield Chunk(list(ids), batch, None, None, place), batch.kind
            if stream.read(1) or (postings.count and not total):
                raise _Damage(f"it goes on after the {total:,} documents that its header states")
        except _Damage as error:
            raise stream.error(f"this is not valid CIFF: {error}") from None


class _Damage(Exception):
    pass


def _int_terms(stream: Stream, names: list[str], kind: str | None) -> NDArray[np.int64] | None:
    """Returns the terms as ints if they are to be ints, by the same rule as for JSON's keys."""
    if len(set(names)) < len(names):
        raise _Damage("a term has two lists of postings")
    word = next((name for name in names if not is_int_term(name)), None)
    if word is not None and kind == "int":
        raise stream.error(f"the term {brief(word)} is not an int, as the other records' terms are")
    return None if word is not None or kind == "str" else np.array(list(map(int, names)), np.int64)


def _document(stream: Stream) -> tuple[int, str]:
    fields, _ = _fields(_message(stream))
    if not (id := _string(fields, 2)):
        raise _Damage(f"the document {_int(fields, 1)} has no id")
    return _int(fields, 1), id


def _message(stream: Stream) -> bytes:
    prefix = stream.read(1)
    while prefix[-1:] >= b"\x80" and len(prefix) < 5 and (more := stream.read(1)):
        prefix += more
    size, pieces = _varint(prefix, 0)[0], []
    while size:  # A damaged size must not be allocated at once.
        pieces.append(stream.read(min(size, _RUN_BYTES)))
        if not pieces[-1]:
            raise _Damage("it is cut off")
        size -= len(pieces[-1])
    return b"".join(pieces)


def _varint(data: bytes, place: int) -> tuple[int, int]:
    value = 0
    for count, byte in enumerate(data[place : place + 10]):
        value |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return value, place + count + 1
    raise _Damage("it is cut off")


def _fields(data: bytes, stop: int | None = None) -> tuple[dict[int, int | bytes], int]:
    """Returns a message's fields by their numbers, up to the key `stop`, and where they end."""
    fields: dict[int, int | bytes] = {}
    place = 0
    while place < len(data) and data[place] != stop:
        key, place = _varint(data, place)
        if key & 7 == 0:
            fields[key >> 3], place = _varint(data, place)
            continue
        size, place = _varint(data, place) if key & 7 == 2 else (_FIXED_SIZES.get(key & 7), place)
        if size is None or place + size > len(data):
            raise _Damage("a message is malformed")
        fields[key >> 3], place = data[place : place + size], place + size
    return fields, place


def _int(fields: dict[int, int | bytes], number: int) -> int:
    if not isinstance(value := fields.get(number, 0), int) or value >= 2**31:
        raise _Damage(f"{brief(value)} is not a count")
    return value


def _string(fields: dict[int, int | bytes], number: int) -> str:
    value: Any = fields.get(number, b"")
    try:
        return str(value, "utf-8")
    except (TypeError, UnicodeError):
        raise _Damage(f"{brief(value)} is not a string in UTF-8") from None


class _Postings:
    """Keeps all postings in a file, in runs that are each sorted by document."""

    def __init__(self, file: IO[bytes]) -> None:
        self.count = 0
        self._file = file
        self._runs: list[list[int]] = []  # Each has its first entry not yet taken, and its end.
        self._lists: list[bytes] = []
        self._size = self._terms = 0
        self._last = -1  # This is the last document that was taken.

    def add(self, message: bytes) -> str:
        """Adds the postings of the next term, and returns the term."""
        fields, start = _fields(message, _POSTING)
        self._lists.append(message[start:])
        self._size += len(message)
        if self._size >= _RUN_BYTES:
            self.flush()
        return _string(fields, 1)

    def flush(self) -> None:
        entries = _decoded(self._lists)
        entries["term"] += self._terms
        self._file.write(entries[entries["document"].argsort(kind="stable")].tobytes())
        self._file.flush()
        self._runs.append([self.count, self.count + len(entries)])
        self.count += len(entries)
        self._terms, self._lists, self._size = self._terms + len(self._lists), [], 0

    def take(self, documents: NDArray[np.int64], *, is_last: bool) -> Entries:
        """Returns the vectors of these documents, which must follow those taken before."""
        if (np.diff(documents, prepend=self._last) <= 0).any():
            raise _Damage("its documents are not in the order of their numbers")
        self._last, pieces = int(documents[-1]), [np.empty(0, _ENTRY)]
        for run in self._runs:
            if size := run[1] - run[0]:
                rest = np.memmap(self._file, _ENTRY, "r", run[0] * _ENTRY.itemsize, (size,))
                count = size if is_last else bisect_right(rest["document"], self._last)
                pieces.append(np.array(rest[:count]))
                run[0] += count
        entries = np.concatenate(pieces)
        entries = entries[entries["document"].argsort(kind="stable")]
        rows = documents.searchsorted(entries["document"]).clip(max=len(documents) - 1)
        if (documents[rows] != entries["document"]).any():
            raise _Damage("a posting names a document that the file does not have")
        terms, weights = entries["term"].astype(np.int64), entries["weight"].astype(np.float64)
        return Entries(starts_of(rows, len(documents)), terms, weights, distinct=False)


def _decoded(lists: list[bytes]) -> NDArray[Any]:
    """Decodes many lists at once. Their keys, lengths and values are all varints, in turns."""
    data = np.frombuffer(b"".join(lists), np.uint8)
    if not len(data):
        return np.empty(0, _ENTRY)
    ends = np.flatnonzero(data < 0x80) + 1
    sizes = np.diff(ends, prepend=0)
    if len(ends) % 2 or data[-1] >= 0x80 or sizes.max() > 5:
        raise _Damage("a list of postings is malformed")
    starts = ends - sizes
    numbers = (data[starts] & 0x7F).astype(np.int64)
    for byte in range(1, int(sizes.max())):
        longer = np.flatnonzero(sizes > byte)
        numbers[longer] |= (data[starts[longer] + byte] & 0x7F).astype(np.int64) << 7 * byte
    keys, values = numbers[::2], numbers[1::2]
    is_posting = keys == _POSTING
    places, bounds = starts[::2][is_posting], np.cumsum([0, *map(len, lists)])
    # Each posting must end where the next starts, and each list must start with a posting.
    limits = np.append(places, len(data))
    if not (
        (is_posting | (keys == _GAP) | (keys == _WEIGHT)).all()
        and (ends[1::2][is_posting] + values[is_posting] == limits[1:]).all()
        and (limits[limits.searchsorted(bounds)] == bounds).all()
    ):
        raise _Damage("a list of postings is malformed")
    posting_of, columns = np.cumsum(is_posting) - 1, np.zeros((2, len(places)), np.int64)
    for column, key in zip(columns, (_GAP, _WEIGHT), strict=True):  # A zero is left out.
        column[posting_of[keys == key]] = values[keys == key]
    terms = bounds.searchsorted(places, "right") - 1
    sums = np.cumsum(columns[0])
    documents = sums - (sums - columns[0])[places.searchsorted(bounds[terms])]
    if max(documents.max(), columns[1].max()) >= 2**31:
        raise _Damage("a posting has a number that does not fit in 32 bits")
    entries = np.empty(len(places), _ENTRY)
    entries["document"], entries["term"], entries["weight"] = documents, terms, columns[1]
    return entries
