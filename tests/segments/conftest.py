import gc
import signal
import time

import pytest


@pytest.fixture
def interrupt_in():
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # Python drops a Ctrl-C that lands in a callback or finalizer of other tests'.
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)
    gc.enable()


@pytest.fixture
def assert_interrupted(interrupt_in):
    """Calls `act` with a Ctrl-C due in some seconds, which must be raised in it or soon after."""

    def act_and_wait(act, seconds):
        interrupt_in(seconds)
        act()
        for _ in range(1000):  # A signal that another thread takes wakes no sleep.
            time.sleep(0.001)

    def check(act, seconds):
        with pytest.raises(KeyboardInterrupt):
            act_and_wait(act, seconds)

    return check
