"""Work that is shared between threads, and Ctrl-C in the middle of it."""

import random
import signal
import threading
import time

import pytest

from swdb.system.work import Work


def test_each_piece_is_done_once():
    done = []
    Work(4).share_out(range(1000), lambda: done.append)
    assert sorted(done) == list(range(1000))


def test_ctrl_c_waits_for_the_piece_that_another_thread_is_on(interrupt_in):
    caller, begun, done = threading.get_ident(), threading.Event(), []

    def work(piece):
        if threading.get_ident() == caller:
            assert begun.wait(60)
            return
        begun.set()
        interrupt_in(0.05)
        time.sleep(0.3)
        done.append(piece)

    with pytest.raises(KeyboardInterrupt):
        Work(2).share_out(range(2), lambda: work)
    assert done


def test_ctrl_c_is_never_lost_as_threads_start_and_end(assert_interrupted):
    def share_out_until_the_signal():
        while signal.getitimer(signal.ITIMER_REAL)[0]:
            Work(3).share_out(range(3), lambda: abs)

    chance = random.Random(0)
    for _ in range(1000):
        assert_interrupted(share_out_until_the_signal, chance.uniform(0.0001, 0.001))


@pytest.mark.parametrize("threads", [1, 2])
def test_work_beside_leaves_the_callers_own_part_on_its_thread(threads):
    other_began, own = threading.Event(), []

    def stay():
        own.append((threading.get_ident(), threads == 1 or other_began.wait(60)))

    assert Work(threads).beside(stay, lambda: other_began.set() or 7) == 7
    assert own == [(threading.get_ident(), True)]
    for parts in ((lambda: 1 / 0, int), (int, lambda: 1 / 0)):
        with pytest.raises(ZeroDivisionError):
            Work(threads).beside(*parts)
