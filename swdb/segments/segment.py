"""An immutable segment: named arrays, and a head that says what they hold.

Every segment has rows and a field index. A flat one adds a directory and whole impact lists. A wave
segment's impact lists may be pruned, and if it has room, it adds sketches, a graph and parts.
Both also have the codes of their dense vectors, if there are any.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Final

import msgpack
import numpy as np

from swdb.errors import CorruptionError
from swdb.segments.curves import Curves
from swdb.storage import arrays, damage, keys
from swdb.storage.arrays import Array, Chunk
from swdb.storage.manifest import Entry, Kind
from swdb.storage.transactions import Reader
from swdb.system.machine import cores
from swdb.system.work import Work
from swdb_native.base import memory, segments
from swdb_native.postings.frequencies import Corrections
from swdb_native.rows import rows

# Arrays up to this size are kept in the head.
SMALL_ARRAY_BYTES: Final = 256 << 10
# LMDB moves a small value about within its tree, so a head up to this size is copied when it is
# opened. A larger one has pages of its own, and is read in place.
COPIED_HEAD_BYTES: Final = 16 << 10

# For each array, the structure that it counts towards.
_ARRAYS: Final = {
    "row_data": "rows",
    "row_spans": "rows",
    "serials": "rows",
    "key_data": "fields",
    "key_spans": "fields",
    "key_rows": "fields",
    "directory": "impacts",
    "impacts": "impacts",
    "lists": "lists",
    "parts": "lists",
    "sketches": "sketches",
    "graph": "graph",
    "codes": "dense",
    "centre": "dense",
    "lengths": "dense",
}
STRUCTURES: Final = (
    "rows",
    "impacts",
    "sketches",
    "lists",
    "summaries",
    "graph",
    "fields",
    "dense",
)
# A merge copies these structures, and builds the others from them.
_ESSENTIAL: Final = ("rows", "fields")
_CHUNKS_A_THREAD: Final = 4
# A segment up to this size is verified whole, since a search would read much of it anyway.
_MOST_VERIFIED_AT_ONCE: Final = 8 << 20
# Native code can check the pages of these arrays as it reads them.
_READ_BY_PAGE: Final = ("row_data", "row_spans", "serials", "impacts", "sketches", "graph")


@dataclass(frozen=True, slots=True)
class Head:
    kind: Kind
    rows: int
    entries: int = 0
    largest: float = 0.0  # The largest magnitude of a weight.
    signed: bool = False  # Whether some weight is negative.
    impacts: int = 0  # The number of postings in its impact lists.
    postings: int = 0  # The number of postings in its parts.
    has_sketches: bool = False
    degree: int = 0  # The number of neighbours that the graph has for each row.
    summary_bytes: int = 0
    tables: tuple[tuple[Curves, ...], ...] = ()  # Its calibration, for each shape of query.
    tuned: tuple[int, ...] = ()  # The shapes that were calibrated on the app's own queries.
    # If its rows hold counts, this has the k1, b and mean length that gave its lists their weights.
    weighting: tuple[float, ...] = ()
    typical_length: int = 0  # Half of its entries lie in rows that are at least this long.
    dense_bytes: int = 0  # If it has codes, the dense vectors take this much of its rows.


class Segment:
    def __init__(self, head: Head, parts: Mapping[str, Array], stretch: float = 1.0) -> None:
        """A search reads each weight of an impact list as `stretch` times what it is."""
        self.head = head
        self.arrays = parts
        tables = {name: (array.table, array.size) for name, array in parts.items()}
        largest = head.weighting[0] + 1 if head.weighting else head.largest
        self._descriptor = segments.describe(tables, head.rows, head.degree, largest * stretch)
        self.address = memory.address_of(self._descriptor)
        self.row_bits = segments.row_bits(self.address)
        self.has_chunks = max([array.size for array in parts.values()]) > SMALL_ARRAY_BYTES
        # True if it was opened from values that its transaction has yet to commit.
        self.is_provisional = False
        self._rows_problem = ""
        self.searches = 0  # This counts the searches that have checked pages as they read them.
        # Searches cache their work here: the rows that match each filter, the rows that have each
        # field, their groups by each field, the chosen knobs, the corrections to its counts of
        # terms, and the lengths of its dense vectors.
        self.matches: dict[bytes, Any] = {}
        self.columns: dict[bytes, Any] = {}
        self.groups: dict[bytes, Any] = {}
        self.choices: dict[object, Any] = {}
        self.corrections: Corrections | None = None
        self.lengths: Any = None

    def entry(self, number: int, hurried: bool = False) -> Entry:
        """Returns the segment as a manifest lists it, before any of its rows is deleted."""
        head = self.head
        size = sum([x.size for name, x in self.arrays.items() if _ARRAYS[name] in _ESSENTIAL])
        return Entry(number, head.kind, head.rows, head.entries, hurried, 0, 0, 0, size)

    def for_weighting(self, weighting: tuple[float, ...]) -> Segment:
        """Returns the segment with impact lists that bound BM25's weights at this mean length.

        If the mean has grown since they were built, no weight has grown by a larger factor.
        """
        built = self.head.weighting
        if not built or weighting[2] <= built[2]:
            return self
        return Segment(self.head, self.arrays, weighting[2] / built[2])

    def verify(self, structures: tuple[str, ...] = STRUCTURES) -> None:
        """Verifies the whole of these structures, after which any code may read them."""
        self._verify([x for name, x in self.arrays.items() if _ARRAYS[name] in structures])

    def verify_unguarded(self, structures: tuple[str, ...]) -> None:
        """Verifies those arrays of these structures whose pages are not checked when read."""
        is_small = sum([x.size for x in self.arrays.values()]) <= _MOST_VERIFIED_AT_ONCE
        self._verify(
            [
                array
                for name, array in self.arrays.items()
                if _ARRAYS[name] in structures
                and (is_small or array.guard is None or name not in _READ_BY_PAGE)
            ]
        )

    def _verify(self, chosen: list[Array]) -> None:
        if chunks := [chunk for array in chosen for chunk in array.unverified]:
            threads = min(cores(), 1 + len(chunks) // _CHUNKS_A_THREAD)
            Work(threads).share_out(chunks, lambda: Chunk.verify)
            for array in chosen:
                array.mark_verified()

    def guarded(self) -> list[Array]:
        """Returns the arrays whose pages are still checked as they are read."""
        return [x for name, x in self.arrays.items() if x.unverified and name in _READ_BY_PAGE]

    def row_at(self, row: int) -> int:
        """Returns the address of a verified row."""
        if not (address := rows.verified_row(self.address, row)):
            raise self.damage_to_rows()
        return address

    def damage_to_rows(self) -> CorruptionError:
        return damage.error(self._rows_problem)

    def sizes(self) -> dict[str, int]:
        """Returns the size of each structure, in bytes."""
        sizes = dict.fromkeys(STRUCTURES, 0)
        for name, array in self.arrays.items():
            sizes[_ARRAYS[name]] += array.size
        sizes["lists"] -= self.head.summary_bytes
        sizes["summaries"] = self.head.summary_bytes
        sizes["rows"] -= self.head.dense_bytes
        sizes["dense"] += self.head.dense_bytes
        return sizes

    def stored_head(self) -> bytes:
        fields = {name: getattr(self.head, name) for name in Head.__slots__}
        contents = {
            name: (array.size, array.checksums())
            if array.size > SMALL_ARRAY_BYTES
            else array.read(np.uint8).data
            for name, array in self.arrays.items()
        }
        value: bytes = msgpack.packb([fields, contents])
        return value

    def stored_chunks(self, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
        for name, array in sorted(self.arrays.items()):
            if array.size > SMALL_ARRAY_BYTES:
                yield from arrays.chunks(_chunk_prefix(prefix, name), array)


def open_segment(reader: Reader, prefix: bytes, *, copy: bool) -> Segment:
    """Opens a stored segment. Pass `copy` if this transaction wrote it, as its chunks may move."""
    key = prefix + keys.HEAD
    stored, is_held = reader.need(key), reader.holds(key)
    try:
        unpacker = msgpack.Unpacker(use_list=False, max_buffer_size=len(stored))
        unpacker.feed(stored)
        unpacker.read_array_header()
        fields, parts = unpacker.unpack(), {}
        fields["tables"] = tuple(tuple(map(Curves._make, table)) for table in fields["tables"])
        unused = _drop_first_format(fields)
        start = None if is_held or len(stored) <= COPIED_HEAD_BYTES else reader.address(key)
        for _ in range(unpacker.read_map_header()):
            name, content, end = unpacker.unpack(), unpacker.unpack(), unpacker.tell()
            if name in unused:
                continue
            if not isinstance(content, bytes):
                size, checksums = content if isinstance(content, tuple) else (content, None)
                chunks = _chunk_prefix(prefix, name)
                parts[name] = arrays.open_array(reader, chunks, size, checksums, copy=copy)
            elif start is None:
                parts[name] = Array.of(memoryview(stored)[end - len(content) : end])
            else:
                parts[name] = Array.at([start + end - len(content)], len(content))
        segment = Segment(Head(**fields), parts)
    except (ValueError, TypeError, KeyError, struct.error, msgpack.UnpackException):
        raise reader.damage(key) from None
    segment.is_provisional = is_held
    if segment.has_chunks:
        segment._rows_problem = damage.describe(reader.raw, _chunk_prefix(prefix, "row"))
        segment.verify_unguarded(("rows",))
    return segment


def _drop_first_format(fields: dict[str, Any]) -> tuple[str, ...]:
    """Turns a head of format 1 into a current one, and returns the arrays that are of no use.

    Its sketches have another layout, so its parts and its calibration cannot be used either.
    """
    if fields.pop("depth", None) is None:
        return ()
    fields.update(postings=0, summary_bytes=0, tables=())
    return "sketches", "lists", "parts"


def may_hold_rows(key: bytes) -> bool:
    """Tells whether a segment's key names its head or a chunk of its rows."""
    return key[keys.SEGMENT_BYTES :].startswith((keys.HEAD, _chunk_prefix(b"", "row_data")))


def _chunk_prefix(prefix: bytes, name: str) -> bytes:
    return prefix + keys.CHUNKS + name.encode() + b"."
