"""Native look-ups in LMDB's tree, compared with LMDB's own."""

import ctypes
import mmap
import random

import lmdb
import pytest

from swdb_native.base.memory import address_of
from swdb_native.base.tree import Lookups

PREFIX = b"C\x80\0\0\0\0\0\0\1p"
NEIGHBOURS = [PREFIX[:9] + b"i", PREFIX[:9] + b"t", b"C\x7f" + PREFIX[2:], b"M"]


def stored(path, *, count, is_packed):
    """Returns the values by their numbers, and the file's bytes followed by an unreadable page."""
    rng = random.Random(count)
    numbers = [*rng.sample(range(3 * count), count), 255 << 32, 2**62]
    values = {n: rng.randbytes(rng.choice([1, 300, 600, 900] * 20 + [9000])) for n in numbers}
    items = {PREFIX + n.to_bytes(8): value for n, value in values.items()}
    items |= {x + rng.randbytes(rng.randrange(40)): bytes(200) for x in NEIGHBOURS * count}
    with (
        lmdb.open(str(path), 1 << 28, sync=False, lib_version=0) as db,
        db.begin(write=True) as txn,
    ):
        txn.cursor().putmulti(
            sorted(items.items()) if is_packed else items.items(), append=is_packed
        )
    data = (path / "data.mdb").read_bytes()
    memory = mmap.mmap(-1, len(data) + mmap.PAGESIZE)
    memory[: len(data)] = data
    end = ctypes.c_void_p(address_of(memory) + len(data))
    assert ctypes.CDLL(None).mprotect(end, mmap.PAGESIZE, 0) == 0
    return values, memory


def found(memory, commit, numbers):
    lookups, end = Lookups(address_of(memory), commit, PREFIX, numbers), 0
    while end < len(numbers):
        end = lookups.find(end)
    return [ctypes.string_at(lookups.address(i), lookups.size(i)) for i in range(len(numbers))]


@pytest.mark.parametrize("is_packed", [False, True])
@pytest.mark.parametrize("count", [0, 40, 2500])
def test_every_value_is_found_in_a_tree_of_any_depth(tmp_path, count, is_packed):
    values, memory = stored(tmp_path, count=count, is_packed=is_packed)
    assert found(memory, 1, list(values)) == list(values.values())


def test_nothing_is_found_once_the_commit_is_no_longer_the_last(tmp_path):
    stored(tmp_path, count=3, is_packed=False)
    values, memory = stored(tmp_path, count=4, is_packed=False)
    assert [any(found(memory, commit, list(values))) for commit in range(-1, 5)] == [
        commit == 2 for commit in range(-1, 5)
    ]


def test_no_damage_to_the_tree_leads_outside_the_map(tmp_path):
    values, memory = stored(tmp_path, count=60, is_packed=True)
    rng, size = random.Random(0), len(memory) - mmap.PAGESIZE
    sound, misses = memory[:size], 0
    for _ in range(300):
        memory[:size] = sound
        for page in range(2 * mmap.PAGESIZE, size, mmap.PAGESIZE):
            place = page + rng.choice([rng.randrange(60), mmap.PAGESIZE - rng.randrange(2, 600)])
            memory[place : place + 2] = rng.choice([b"\xff\xff", b"\xf8\x0f", rng.randbytes(2)])
        misses += found(memory, 1, list(values)) != list(values.values())
    assert misses > 100
