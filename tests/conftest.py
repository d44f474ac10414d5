import gc
import os
import signal
import sys
import time
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import HealthCheck, settings
from model import KINDS

import swdb
import swdb_native
from swdb.cli.generated import generate
from swdb.encoders import models
from swdb.recall import choice
from swdb_native import kernel_sets

# Last on the path, so that the checkout supplies `tools` without shadowing the compiled package.
sys.path.append(str(Path(__file__).parents[1]))

# Haystack reads its switch when it is imported, so a fixture would come too late.
for switch in ("HAYSTACK_TELEMETRY_ENABLED", "LANGSMITH_TRACING", "LANGCHAIN_TRACING_V2"):
    os.environ[switch] = "false"

# A shell's background jobs ignore Ctrl-C, and so would the tests that send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def db(tmp_path, request):
    """Every test that uses it also checks every invariant, unless it is marked `unchecked`."""
    with swdb.open(tmp_path / "test.swdb", durability="off", maintenance="manual") as database:
        yield database
    if not request.node.get_closest_marker("unchecked"):
        with swdb.open(tmp_path / "test.swdb", readonly=True) as database:
            assert database.check() == []


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(params=kernel_sets.available())
def kernels(request):
    before = swdb_native.kernel_set()
    kernel_sets.use(request.param)
    yield request.param
    kernel_sets.use(before)


@pytest.fixture(scope="session")
def corpus():
    """20,000 SPLADE-shaped documents and 100 queries, as SciPy matrices."""
    return generate(20_000, 100, seed=1)


@pytest.fixture
def wait_for():
    def wait(condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "waited in vain"
            time.sleep(0.005)

    return wait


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


@pytest.fixture(autouse=True)
def never_exact_for_speed():
    """Collections as small as those in these tests would otherwise be searched exactly."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choice, "_POSTINGS_PER_COST", 0)
        yield patch


@pytest.fixture
def restart(monkeypatch):
    """Call it to forget the loaded models, as a new process would."""
    monkeypatch.setattr(models, "_models", {})
    return models._models.clear


@pytest.fixture
def stand_in(monkeypatch, restart):
    """Replaces sentence-transformers by models that count the letters a and b, from 1 if dense.

    A test can set `on_load(name)` and `on_batch(texts)` to act while a thread is inside a model.
    """
    hooks = types.SimpleNamespace(on_load=lambda name: None, on_batch=lambda texts: None)

    class SparseEncoder:
        def __init__(self, name, **options):
            hooks.on_load(name)
            self.tokenizer = types.SimpleNamespace(get_vocab=lambda: {"a": 0, "b": 1})

        def encode_document(self, texts, **options):
            hooks.on_batch(texts)
            return sp.csr_array(np.float32([[x.count("a"), x.count("b")] for x in texts]))

        encode_query = encode_document

    class SentenceTransformer(SparseEncoder):
        def encode_document(self, texts, **options):
            return super().encode_document(texts).toarray() + 1

        encode_query = encode_document

    module = types.SimpleNamespace(__version__="6.0.0", SparseEncoder=SparseEncoder)
    module.SentenceTransformer = SentenceTransformer
    monkeypatch.setitem(sys.modules, "sentence_transformers", module)
    return hooks
