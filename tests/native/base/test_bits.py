import numpy as np
import pytest

from swdb.storage.arrays import Array
from swdb_native.base import bits, sorting
from swdb_native.base.chunked import CHUNK_BYTES
from swdb_native.base.memory import address_of


@pytest.mark.parametrize("width", range(1, 57))
def test_packed_numbers_come_back_at_every_width(width):
    numbers = [
        (1 << width) - 1,
        0,
        *np.random.default_rng(width).integers(1 << width, size=150).tolist(),
    ]
    packed = np.zeros((len(numbers) * width + 63) // 64 + 1, np.uint64)
    at, array = address_of(packed), Array.of(packed)
    for i, number in enumerate(numbers):
        bits.put_packed(at, i, width, number)
    assert int.from_bytes(packed, "little") == sum(x << i * width for i, x in enumerate(numbers))
    assert [bits.packed_at(8 * at + i * width, width) for i in range(len(numbers))] == numbers
    assert [bits.chunked_packed(array.table, i, width) for i in range(len(numbers))] == numbers


def test_a_packed_number_may_lie_in_two_chunks():
    first, second = np.zeros(CHUNK_BYTES, np.uint8), np.zeros(8, np.uint8)
    table = np.array([address_of(first), address_of(second) - CHUNK_BYTES])
    i, inside = divmod(8 * CHUNK_BYTES, 19)
    assert inside
    first[-8:], second[0] = 255, 1
    assert bits.chunked_packed(address_of(table), i, 19) == (1 << inside + 1) - 1


@pytest.mark.parametrize("spread", [3, 2**62])
def test_keys_are_sorted_at_every_length(spread):
    random = np.random.default_rng(0)
    for count in [*range(70), 1000, 4097]:
        keys, spare = random.integers(-spread, spread, count), np.empty(count, np.int64)
        wanted = sorted(keys.tolist(), reverse=True)
        sorting.sort_descending(address_of(keys), count, address_of(spare))
        assert keys.tolist() == wanted
