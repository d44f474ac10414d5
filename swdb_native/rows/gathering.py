"""Copies dicts of term to weight into arrays, while each is still in the cache."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c
from swdb_native.base.hashing import HashTable
from swdb_native.rows.term_cache import MOST_SLOTS, TermCache

_FLOAT32_MAX: Final = 3.4028234663852886e38


@final
class Gatherer:
    """Entry i has the term `list(numbers)[terms[i]]`, as i64, and the f64 weight `weights[i]`."""

    def __init__(self) -> None:
        self.numbers: dict[object, int] = {}
        self.cache = TermCache(HashTable(MOST_SLOTS), 0, _number)
        self.terms = bytearray()
        self.weights = bytearray()
        self.size: i64 = 0

    def add(self, vector: dict[object, object]) -> bool:
        """Takes built-in terms and weights that a float32 holds. If one is not, takes nothing."""
        first, end, cache = self.size, self.size + i64(len(vector)), self.cache
        if 8 * end >= len(self.terms):
            more = bytes(int(8 * end + 4096))
            self.terms.extend(more)
            self.weights.extend(more)
        terms, weights, size = c.address(self.terms), c.address(self.weights), first
        for term, given in vector.items():
            if isinstance(given, float):
                weight = given
            elif type(given) is int and -(1 << 53) < given < 1 << 53:
                weight = float(given)
            else:
                return False
            if not abs(weight) <= _FLOAT32_MAX or not (type(term) is str or type(term) is int):
                return False
            key = c.term_key(term)
            if key == -1:
                return False
            cache.prefetch(key)
            c.put_s64(terms, size, key)
            c.put_f64(weights, size, weight)
            size += 1
        listed: list[object] | None = None
        for i in range(first, end):
            number = cache.get(c.s64(terms, i))
            if number < 0:
                listed = listed or list(vector)
                number = cache.look_up(self.numbers, listed[i - first])
            c.put_s64(terms, i, number)
        self.size = end
        return True


def _number(numbers: dict[object, int], term: object) -> tuple[int, bool]:
    return numbers.setdefault(term, len(numbers)), True
