"""A collection's dictionary, which gives each term a dense number that never changes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from swdb.storage import keys
from swdb.storage.transactions import Reader, Writer
from swdb_native.base import values
from swdb_native.rows.term_cache import TermCache

UNKNOWN: Final = -1
# A row packs a term's number and its weight's sign into 32 bits.
MOST_TERMS: Final = (1 << 31) - 1
_MOST_CACHED: Final = 1 << 20
_SMALL_TERMS: Final = 1 << 19


class Terms:
    """Read lazily. Terms are cached once they are committed, since a rollback frees numbers."""

    def __init__(self, collection: int) -> None:
        self.for_queries = TermCache(
            partial(_query_number, keys.collection(collection) + keys.TERMS)
        )
        self.numbers: dict[object, int] = {}
        self._terms: dict[int, int | str] = {}
        # By term, its number plus one. Only the pages that are written take room.
        self._small = np.zeros(_SMALL_TERMS + 1, np.int32)
        self._by_term = keys.collection(collection) + keys.TERMS
        self._by_number = keys.collection(collection) + keys.NUMBERS

    def numbers_of(self, reader: Reader, terms: Sequence[int | str]) -> list[int]:
        """Each term's number, or `UNKNOWN`. In a snapshot, it may lie past the vocabulary."""
        numbers: list[Any] = list(map(self.numbers.get, terms))
        if places := [i for i, number in enumerate(numbers) if number is None]:
            asked = [terms[i] for i in places]
            found = reader.numbers(keys.all_named(self._by_term, asked), 4)
            for i, number in zip(places, found, strict=True):
                numbers[i] = number
            self._remember(reader, asked, found)
        return numbers

    def cached_ints(self, terms: NDArray[np.int64]) -> NDArray[np.int64]:
        """The numbers of int terms, as far as an array of the small ones has them, or `UNKNOWN`."""
        return np.subtract(self._small.take(terms, mode="clip"), 1, dtype=np.int64)

    def numbers_of_ints(self, reader: Reader, terms: NDArray[np.int64]) -> NDArray[np.int64]:
        """Like `numbers_of`, but fills that array."""
        numbers = self.cached_ints(terms)
        if len(missing := np.flatnonzero(numbers < 0)):
            numbers[missing] = self.numbers_of(reader, terms[missing].tolist())
            settled = numbers[missing] < _committed(reader, self._by_term)
            cached = missing[settled & (terms[missing] < _SMALL_TERMS)]
            self._small[terms[cached]] = numbers[cached] + 1
        return numbers

    def terms_of(self, reader: Reader, numbers: list[int]) -> list[int | str]:
        known = map(self._terms.get, numbers)
        return [
            self._read(reader, n) if t is None else t for n, t in zip(numbers, known, strict=True)
        ]

    def _read(self, reader: Reader, number: int) -> int | str:
        term = keys.from_bytes(reader.need(self._by_number + number.to_bytes(4, "big")))
        self._remember(reader, [term], [number])
        return term

    def add(self, writer: Writer, terms: Sequence[int | str], first: int) -> None:
        """Numbers new terms from `first`, which is the size of the vocabulary."""
        writer.notes.setdefault(self._by_term, first)
        numbers = [number.to_bytes(4, "big") for number in range(first, first + len(terms))]
        names = list(map(keys.to_bytes, terms))
        bodies = (
            n + x if len(x) > keys.LONGEST_NAME else n for n, x in zip(numbers, names, strict=True)
        )
        writer.put_many(zip(keys.all_named(self._by_term, terms), bodies, strict=True))
        writer.put_many(zip(map(self._by_number.__add__, numbers), names, strict=True))

    def halves(self, reader: Reader) -> tuple[dict[int, Any], dict[int, Any]]:
        """The terms by number, from the sound values of each of the two directions."""
        by_term, by_number, skip = {}, {}, len(self._by_term)
        for key, value in reader.unverified(self._by_term):
            if body := values.body_of(key, value):
                by_term[int.from_bytes(body[:4])] = keys.from_bytes(body[4:] or key[skip:])
        for key, value in reader.unverified(self._by_number):
            if body := values.body_of(key, value):
                by_number[int.from_bytes(key[skip:])] = keys.from_bytes(body)
        return by_term, by_number

    def _remember(self, reader: Reader, terms: list[int | str], numbers: list[int]) -> None:
        if len(self.numbers) >= _MOST_CACHED:
            self.numbers.clear()
            self._terms.clear()
        end = _committed(reader, self._by_term)
        for term, number in zip(terms, numbers, strict=True):
            if 0 <= number < end:
                self.numbers[term] = number
                self._terms[number] = term


def _committed(reader: Reader, prefix: bytes) -> int:
    """The first number that may yet be rolled back."""
    first: int = reader.notes.get(prefix, MOST_TERMS) if isinstance(reader, Writer) else MOST_TERMS
    return first


def _query_number(prefix: bytes, reader: Reader, term: int | str) -> tuple[int, bool]:
    value = reader.get(keys.named(prefix, term))
    if value is None:
        return UNKNOWN, False
    number = int.from_bytes(value[:4])
    return number, number < _committed(reader, prefix)
