"""A cache of the numbers of terms."""

from collections.abc import Callable
from typing import Any, Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.hashing import HashTable

# A table of this many slots holds a million terms in 32 MB.
MOST_SLOTS: Final = 1 << 21
_PREFETCH_DISTANCE: Final = 16


@final
class TermCache:
    """Keeps one dictionary's numbers in a table that other dictionaries may share.

    An int term is its own key, and the key of a str is its keyed 63-bit hash. Each dictionary mixes
    a random salt into its keys. A term is mistaken for another less than once in 2**43 look-ups.
    """

    def __init__(
        self, table: HashTable, salt: i64, read: Callable[[Any, Any], tuple[int, bool]]
    ) -> None:
        """`read(reader, term)` gives a term's number or -1, and whether that will never change."""
        self.table = table
        self.salt = salt
        self.read = read

    def prefetch(self, key: i64) -> None:
        self.table.prefetch(key ^ self.salt)

    def get(self, key: i64) -> i64:
        """Returns the cached number, or -1."""
        return self.table.get(key ^ self.salt) - 1

    def look_up(self, reader: object, term: object) -> i64:
        number, lasting = self.read(reader, term)
        if lasting:
            self.table.put(c.term_key(term) ^ self.salt, number + 1)
        return number

    def get_all(self, terms: list[Any]) -> list[int]:
        """Returns the cached number, or -1, of each of these checked terms."""
        for term in terms:
            self.prefetch(c.term_key(term))
        return [self.get(c.term_key(term)) for term in terms]

    def get_ints(self, terms: object, count: i64, numbers: object) -> None:
        """Does the same for an array of i64 terms, and writes the numbers as i64."""
        given, out = c.address(terms), c.address(numbers)
        for i in range(count):
            self.prefetch(c.s64(given, c.least(i + _PREFETCH_DISTANCE, count - 1)))
            c.put_s64(out, i, self.get(c.s64(given, i)))

    def fill_in(self, terms: list[Any], numbers: list[int], found: list[int], end: i64) -> None:
        """Replaces each -1 in `numbers` by the next of `found`, and caches those under `end`."""
        used: i64 = 0
        for i in range(len(terms)):
            if numbers[i] < 0:
                numbers[i] = found[used]
                used += 1
                if 0 <= numbers[i] < end:
                    self.table.put(c.term_key(terms[i]) ^ self.salt, numbers[i] + 1)


def unknown(terms: list[Any], numbers: list[int]) -> list[Any]:
    """Returns the terms whose number is -1."""
    return [terms[i] for i in range(len(terms)) if numbers[i] < 0]
