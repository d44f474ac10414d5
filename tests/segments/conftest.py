import gc
import signal

import pytest


@pytest.fixture
def interrupt_in():
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # Python drops a Ctrl-C that lands in a callback or finalizer of other tests'.
    yield lambda seconds: signal.setitimer(signal.ITIMER_REAL, seconds)
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)
    gc.enable()
