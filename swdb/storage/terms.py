"""A collection's dictionary, which gives each term a dense number that never changes."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Final
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from swdb.storage import keys
from swdb.storage.appending import put_run
from swdb.storage.transactions import Reader, Writer
from swdb_native.base import values
from swdb_native.base.hashing import HashTable
from swdb_native.rows.term_cache import MOST_SLOTS, TermCache, unknown

UNKNOWN: Final = -1
# A row packs a term's number and its weight's sign into 32 bits.
MOST_TERMS: Final = (1 << 31) - 1
_MOST_CACHED: Final = 1 << 20

# All the dictionaries of the process share one cache of numbers, and one limit on cached terms, so
# that their memory does not grow with the number of collections.
_numbers: Final = HashTable(MOST_SLOTS)
_with_cached_terms: Final[WeakSet[Terms]] = WeakSet()
_cached_terms = 0


class Terms:
    """Looks terms up on demand, and caches each once no rollback can take its number away."""

    def __init__(self, collection: int) -> None:
        self._by_term = keys.collection(collection) + keys.TERMS
        self._by_number = keys.collection(collection) + keys.NUMBERS
        self.cache = TermCache(_numbers, keys.random_number(), partial(_number_of, self._by_term))
        self._terms: dict[int, int | str] = {}

    def numbers_of(self, reader: Reader, terms: list[int | str]) -> list[int]:
        """Returns each term's number, or `UNKNOWN`. A snapshot may not have the term yet."""
        numbers = self.cache.get_all(terms)
        if UNKNOWN in numbers:
            found = reader.numbers(keys.all_named(self._by_term, unknown(terms, numbers)), 4)
            self.cache.fill_in(terms, numbers, found, _committed(reader, self._by_term))
        return numbers

    def cached_ints(self, terms: NDArray[np.int64]) -> NDArray[np.int64]:
        """Returns the numbers of int terms as far as they are cached, and otherwise `UNKNOWN`."""
        if 2 * (end := int(terms.max(initial=0)) + 1) < len(terms):
            return self.cached_ints(np.arange(end)).take(terms)  # This takes fewer look-ups.
        numbers = np.empty(len(terms), np.int64)
        self.cache.get_ints(np.ascontiguousarray(terms, np.int64), len(terms), numbers)
        return numbers

    def terms_of(self, reader: Reader, numbers: list[int]) -> list[int | str]:
        known = map(self._terms.get, numbers)
        return [
            self._read(reader, n) if t is None else t for n, t in zip(numbers, known, strict=True)
        ]

    def _read(self, reader: Reader, number: int) -> int | str:
        global _cached_terms
        term = keys.from_bytes(reader.need(self._by_number + number.to_bytes(4, "big")))
        if _cached_terms >= _MOST_CACHED:
            _cached_terms = 0
            with suppress(KeyError):
                while True:
                    _with_cached_terms.pop()._terms.clear()
        if number < _committed(reader, self._by_term):
            if not self._terms:
                _with_cached_terms.add(self)
            self._terms[number] = term
            _cached_terms += 1
        return term

    def add(self, writer: Writer, terms: Sequence[int | str], first: int) -> None:
        """Numbers new terms from `first`, which is the size of the vocabulary."""
        writer.notes.setdefault(self._by_term, first)
        bodies: list[bytes] = np.arange(first, first + len(terms), dtype=">u4").view("V4").tolist()
        names = keys.all_to_bytes(terms)
        put_run(writer, self._by_number, [self._by_number + x for x in bodies], names)
        if max(map(len, names)) <= keys.LONGEST_NAME:
            term_keys = [self._by_term + name for name in names]
        else:
            term_keys = keys.all_named(self._by_term, terms)
            bodies = [body + keys.left_out(term) for body, term in zip(bodies, terms, strict=True)]
        writer.put_many(zip(term_keys, bodies, strict=True))

    def halves(self, reader: Reader) -> tuple[dict[int, Any], dict[int, Any]]:
        """Returns two dicts from number to term, one for each stored direction of the dictionary.

        Damaged values are left out.
        """
        by_term, by_number, skip = {}, {}, len(self._by_term)
        for key, value in reader.unverified(self._by_term):
            if body := values.body_of(key, value):
                by_term[int.from_bytes(body[:4])] = keys.from_bytes(body[4:] or key[skip:])
        for key, value in reader.unverified(self._by_number):
            if body := values.body_of(key, value):
                by_number[int.from_bytes(key[skip:])] = keys.from_bytes(body)
        return by_term, by_number


def _committed(reader: Reader, prefix: bytes) -> int:
    """Returns the lowest term number that a rollback could still take away."""
    first: int = reader.notes.get(prefix, MOST_TERMS) if isinstance(reader, Writer) else MOST_TERMS
    return first


def _number_of(prefix: bytes, reader: Reader, term: int | str) -> tuple[int, bool]:
    value = reader.get(keys.named(prefix, term))
    if value is None:
        return UNKNOWN, False
    number = int.from_bytes(value[:4])
    return number, number < _committed(reader, prefix)
