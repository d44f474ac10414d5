import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from swdb.storage import locks
from swdb.storage.locks import FileLock

NUMBERS = (0, 1, 2, 2**63 - 1)


@pytest.fixture(params=sorted({locks.HAS_RANGE_LOCKS, False}), autouse=True)
def has_ranges(request, monkeypatch):
    monkeypatch.setattr(locks, "HAS_RANGE_LOCKS", request.param)
    return request.param


def take(folder, number):
    lock = FileLock(str(folder), "merge", number=number)
    if lock.acquire(lambda: False):
        return lock
    return lock.release()


def free_numbers(folder):
    def is_free(number):
        if lock := take(folder, number):
            lock.release()
        return bool(lock)

    with ThreadPoolExecutor(1) as pool:
        return {number for number in NUMBERS if pool.submit(is_free, number).result()}


@pytest.mark.parametrize("number", NUMBERS)
def test_a_numbered_lock_excludes_only_its_own_number(tmp_path, has_ranges, number):
    lock = take(tmp_path, number)
    assert not take(tmp_path, number)
    assert free_numbers(tmp_path) == (set(NUMBERS) - {number} if has_ranges or not number else {0})
    lock.release()
    assert free_numbers(tmp_path) == set(NUMBERS)


def test_a_thread_holds_many_numbers_and_frees_them_in_any_order(tmp_path):
    held = {number: take(tmp_path, number) for number in NUMBERS}
    names = sorted(os.listdir(tmp_path))
    for number in NUMBERS:
        assert not free_numbers(tmp_path) & set(held)
        held.pop(number).release()
    assert free_numbers(tmp_path) == set(NUMBERS)
    assert sorted(os.listdir(tmp_path)) == names


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_has_no_part_in_its_parents_lock_and_death_frees_its_own(tmp_path):
    lock = take(tmp_path, 1)
    if not (child := os.fork()):
        lock.release()
        if not take(tmp_path, 1) and take(tmp_path, 0):
            os.kill(os.getpid(), signal.SIGKILL)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
    assert free_numbers(tmp_path) & {0, 1} == {0}
    lock.release()
