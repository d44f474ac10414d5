"""Encodes checked records as the rows and field keys of a segment."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, chain
from typing import Any, Final, TypeVar

import numpy as np
from numpy.typing import NDArray

from swdb.filters import field_keys, long_keys
from swdb.segments.assembly import Ints, Material, Pieces
from swdb.storage.terms import UNKNOWN, Terms
from swdb.storage.transactions import Reader
from swdb.vectors.dense import Dense
from swdb.writing.incoming import Incoming
from swdb_native.base import memory
from swdb_native.rows import rows

_Scalar = TypeVar("_Scalar", bound=np.generic)

# From this many items, NumPy's speed for each item outweighs its cost for each call.
_MANY: Final = 64
_PRECISION_FLAGS: Final = {"float32": 0, "float16": rows.ROW_HALF, "int8": rows.ROW_BYTE}


class DistinctTerms:
    """The distinct terms of a `Batch`, and how often each occurs."""

    def __init__(self, terms: Ints, names: list[str] | None, *, distinct: bool) -> None:
        self._names = names
        self._places: Ints | None = None
        if distinct:
            self._terms, self.counts = terms, np.ones(len(terms), np.int64)
        elif terms.max(initial=0) > 16 * len(terms):
            self._terms, self._places, self.counts = np.unique(
                terms, return_inverse=True, return_counts=True
            )
        else:
            counts = np.bincount(terms)
            self._terms = np.flatnonzero(counts > 0)
            self.counts = counts[self._terms]
            is_dense = len(self._terms) == len(counts)
            self._places = terms if is_dense else ((counts > 0).cumsum() - 1)[terms]

    def listed(self, chosen: Ints | slice) -> list[Any]:
        terms: list[Any] = self._terms[chosen].tolist()
        return terms if self._names is None else [self._names[i] for i in terms]

    def numbers(self, reader: Reader, dictionary: Terms) -> Ints:
        if self._names is not None:
            return np.array(dictionary.numbers_of(reader, self.listed(slice(None))), np.int64)
        numbers = dictionary.cached_ints(self._terms)
        if len(missing := np.flatnonzero(numbers == UNKNOWN)):
            numbers[missing] = dictionary.numbers_of(reader, self.listed(missing))
        return numbers

    def spread(self, values: NDArray[_Scalar]) -> NDArray[_Scalar]:
        """Expands one value for each distinct term into one for each of the batch's entries."""
        return values if self._places is None else values[self._places]


def encode(
    records: Incoming, numbers: Ints, serials: Ints, precision: str
) -> tuple[Material, NDArray[np.uint32]]:
    """Returns the encoded records and their signatures. `numbers` are the terms' numbers."""
    vectors, count = records.vectors, len(records.ids)
    int_ids = _as_int64(records.ids)
    flags = np.where(vectors.rounded, rows.ROW_ROUNDED, 0) | _PRECISION_FLAGS[precision]
    if records.payloads:
        flags |= np.array([rows.ROW_PAYLOAD if payload else 0 for payload in records.payloads])
    if int_ids is None:
        flags |= np.array([rows.ROW_TEXT_ID if type(id) is str else 0 for id in records.ids])
        id_bytes, id_starts = _end_to_end([_id_bytes(id) for id in records.ids])
    else:
        id_bytes, id_starts = int_ids.tobytes(), np.arange(0, 8 * count + 1, 8)

    dense, dense_values = _dense_addresses(records.dense)
    bounds = np.empty(count + 1, np.int64)
    data = np.empty(rows.most_bytes(count, len(numbers), len(id_bytes), dense_values), np.uint8)
    entries = (vectors.starts, numbers, vectors.weights)
    rows.encode(entries, (id_starts, id_bytes), dense, serials, flags, count, (bounds, data))
    encoded, signatures = Pieces.end_to_end(data, bounds), np.empty(count, np.uint32)
    rows.sign(encoded.addresses, count, signatures)

    key_rows = np.arange(count)
    if records.keys:
        key_bytes, key_starts = _end_to_end(long_keys.cut_all(list(chain(*records.keys))))
        key_rows = key_rows.repeat(list(map(len, records.keys)))
    elif int_ids is not None:
        key_bytes, key_starts = field_keys.int_id_keys(int_ids)
    else:
        key_bytes, key_starts = _end_to_end(
            long_keys.cut_all([field_keys.record_keys(x, None)[0] for x in records.ids])
        )
    keys = Pieces.end_to_end(key_bytes, key_starts)
    return Material(serials, encoded, keys, key_rows, (data, key_bytes)), signatures


def _dense_addresses(vectors: list[Dense | None] | None) -> tuple[tuple[Ints | None, int], int]:
    """Returns the dense vectors as `rows.encode` takes them, and their total number of values."""
    if vectors is None or not (sizes := [len(x) for x in vectors if x is not None]):
        return (None, 0), 0
    addresses = [0 if x is None else memory.address_of(x) for x in vectors]
    return (np.array(addresses, np.int64), sizes[0]), sum(sizes)


def _as_int64(ids: list[int | str]) -> Ints | None:
    """Returns the ids as an array, or None if they are few or do not all fit an int64."""
    if len(ids) < _MANY or set(map(type, ids)) != {int}:
        return None
    try:
        return np.array(ids, np.int64)
    except OverflowError:
        return None


def _id_bytes(id: int | str) -> bytes:
    if isinstance(id, str):
        return id.encode("utf-8", "surrogatepass")
    return id.to_bytes(max(8, id.bit_length() // 8 + 1), "little", signed=True)


def _end_to_end(pieces: Sequence[bytes]) -> tuple[bytes, Ints]:
    return b"".join(pieces), np.array([0, *accumulate(map(len, pieces))], np.int64)
