"""Copies dicts of term to weight into arrays, while each is still in the cache."""

from typing import Final, final

from mypy_extensions import i64

from swdb_native import kernels as c

_FLOAT32_MAX: Final = 3.4028234663852886e38


@final
class Gatherer:
    """Entry i has the term `list(numbers)[terms[i]]`, as i64, and the f64 weight `weights[i]`."""

    def __init__(self) -> None:
        self.numbers: dict[object, int] = {}
        self.terms = bytearray()
        self.weights = bytearray()
        self.size: i64 = 0

    def add(self, vector: dict[object, object]) -> bool:
        """Takes built-in terms and weights that a float32 holds. If one is not, takes nothing."""
        size, end, numbers = self.size, self.size + i64(len(vector)), self.numbers
        if 8 * end >= len(self.terms):
            more = bytes(int(8 * end + 4096))
            self.terms.extend(more)
            self.weights.extend(more)
        terms, weights = c.address(self.terms), c.address(self.weights)
        for term, given in vector.items():
            if isinstance(given, float):
                weight = given
            elif type(given) is int and -(1 << 53) < given < 1 << 53:
                weight = float(given)
            else:
                return False
            if not abs(weight) <= _FLOAT32_MAX or not (type(term) is str or type(term) is int):
                return False
            number = numbers.get(term)
            if number is None:
                number = numbers[term] = len(numbers)
            c.put_s64(terms, size, number)
            c.put_f64(weights, size, weight)
            size += 1
        self.size = size
        return True
