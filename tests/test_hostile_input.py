"""Arguments of every wrong shape give only swdb's errors, and limits refuse quickly."""

import contextlib
import datetime
import decimal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from model import KINDS, filled, random_vectors

import swdb

WORDS = ["indices", "values", "n", "n.m", "", "$id", "$and", "$or", "$not", "$in", "$nin", "$eq"]
WORDS += ["$ne", "$gt", "$lte", "$exists", "$contains", "\ud800", "float16", "flat"]
ODD = [
    *(2**63, -(2**63) - 1, 10**400, 10**5000, 1e39, 1e-46, ..., object(), int, len, 1j, range(3)),
    *(decimal.Decimal("sNaN"), datetime.date.min, datetime.datetime.max, memoryview(b"ab")),
    *(
        np.float16("inf"),
        np.uint64(2**64 - 1),
        np.True_,
        np.datetime64("NaT", "s"),
        np.timedelta64(1, "s"),
    ),
    *(np.array(1), np.array([]), np.ones((2, 2)), np.ones((1, 1, 1)), np.array(["a", "b"])),
    *(
        np.array([None, {}]),
        np.ma.masked,
        np.zeros(2, "i4,f4"),
        np.arange(9)[::-3],
        np.ones((0, 3)),
    ),
    *(sp.csr_array((2, 2**40)), sp.eye_array(2), sp.dok_array((1, 3)), sp.coo_array([1j, 0])),
]
hashable = st.one_of(
    st.sampled_from(WORDS), st.integers(-2, 5), st.floats(), st.none(), st.booleans(), st.binary()
)
# By index, as hypothesis cannot show some of them.
odd = st.integers(0, len(ODD) - 1).map(lambda i: ODD[i])
anything = st.recursive(
    hashable | odd,
    lambda inner: st.one_of(
        st.lists(inner, max_size=3),
        st.tuples(inner, inner),
        st.dictionaries(st.sampled_from(WORDS) | hashable, inner, max_size=3),
        st.sets(hashable, max_size=3),
        st.builds(SimpleNamespace, indices=inner, values=inner),
        st.lists(inner, max_size=3).map(iter),
    ),
    max_leaves=8,
)
QUERY = {1: 1.0, 2: 0.5}
CALLS = {
    "add": {"ids": ["x", "y"], "vectors": [QUERY] * 2, "metadata": None, "texts": None},
    "upsert": {"ids": 1, "vectors": QUERY, "metadata": {}, "texts": ""},
    "update": {"id": 1, "vector": QUERY, "metadata": {}, "text": ""},
    "delete": {"ids": [1], "where": None},
    "get": {"id": 1},
    "get_many": {"ids": [1]},
    "__contains__": {"id": 1},
    "count": {"where": None},
    "scan": {"where": None},
    "search": {
        "query": QUERY,
        "k": 3,
        "where": None,
        "recall": 0.9,
        "params": None,
        "payload": True,
    },
    "search_batch": {"queries": [QUERY], "k": 3, "threads": 1, "where": None, "payload": True},
    "neighbors": {"id": 1, "k": 3, "where": None},
    "explain": {"query": QUERY, "id": 1},
    "measure_recall": {"queries": [QUERY], "k": 3, "where": None, "recall": 0.9},
    "tune": {"queries": [QUERY] * 50, "k": 3},
}


class UndoError(Exception):
    pass


@pytest.fixture(scope="module")
def collections():
    with swdb.open(maintenance="manual") as db:
        metadata = [{"n": i} for i in range(200)]
        yield (
            db,
            [filled(db, x, range(200), random_vectors(1, 200), metadata=metadata) for x in KINDS],
        )
        assert db.check() == []


@contextlib.contextmanager
def undone(db):
    with contextlib.suppress(UndoError), db.transaction():
        yield
        raise UndoError


def spoiled(data, arguments):
    names = data.draw(st.lists(st.sampled_from(list(arguments)), min_size=1, max_size=2))
    return arguments | {name: data.draw(anything) for name in names}


@pytest.mark.parametrize("method", CALLS)
@settings(max_examples=120)
@given(data=st.data())
def test_a_wrong_argument_gives_an_error_of_swdbs_and_changes_nothing(collections, method, data):
    db, every = collections
    docs = data.draw(st.sampled_from(every))
    with undone(db):
        before = docs.stats()
        try:
            getattr(docs, method)(**spoiled(data, CALLS[method]))
        except swdb.Error:
            assert docs.stats() == before


@settings(max_examples=300)
@given(data=st.data())
def test_any_search_parameters_are_refused_or_give_k_hits(collections, data):
    with contextlib.suppress(swdb.InputError):
        params = swdb.SearchParams(**spoiled(data, dict.fromkeys(swdb.SearchParams.__slots__)))
        assert len(collections[1][2].search(QUERY, 3, params=params)) == 3


@settings(max_examples=300)
@given(data=st.data())
def test_any_settings_are_refused_or_build_a_segment(collections, data):
    db, given = collections[0], dict.fromkeys(["precision", "index", "budget", "idf", "build"])
    with undone(db), contextlib.suppress(swdb.InputError):
        if data.draw(st.booleans()):
            build = spoiled(data, dict.fromkeys(swdb.BuildParams.__slots__) | {"wave_rows": 1})
            docs = db.collection("new", build=swdb.BuildParams(**build))
        else:
            docs = db.collection(**spoiled(data, given | {"name": "new"}))
        docs.add(range(50), [QUERY] * 50)
        docs.optimize()
        assert len(docs.search(QUERY)) == 10


PAST_LIMITS = """
import itertools, resource, time
import numpy as np
import swdb

docs = swdb.open().collection()
docs.add(1, {"a": 1.0})
wide, deep, shared, loop = {f"t{i}": 1.0 for i in range(2**18 + 1)}, {}, [0], {}
for _ in range(100_000): deep = {"$not": deep}
for _ in range(30): shared = [shared, shared, shared]
loop["$and"] = [loop]
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + 60,) * 2)
for call in [
    lambda: docs.add(2, wide),
    lambda: docs.search(wide),
    lambda: docs.search_batch([wide]),
    lambda: docs.add("i" * 2**16),
    lambda: docs.add(1 << 2**20),
    lambda: docs.add(2, {"t" * 2**16: 1.0}),
    lambda: docs.add(range(10**30)),
    lambda: docs.delete(itertools.repeat(1)),
    lambda: docs.add([2], texts=itertools.repeat("")),
    lambda: docs.add(2, texts="x" * (2**26 + 1)),
    lambda: docs.add(2, metadata={"a": "x" * 2**20}),
    lambda: docs.add(2, metadata=deep),
    lambda: docs.add(2, metadata={"a": shared}),
    lambda: docs.add(2, metadata=loop),
    lambda: docs.count(deep),
    lambda: docs.count(loop),
    lambda: docs.count({"a": shared}),
    lambda: docs.count({"a": {"$in": [0] * (2**20 + 1)}}),
]:
    try: call()
    except swdb.InputError as error: print(len(str(error)) < 300)
print(len(docs.search({"a": 1.0}, 10**30)) == len(docs) == 1)
"""


def test_what_is_past_a_limit_is_refused_under_a_cap_on_memory_and_time():
    done = subprocess.run(
        [sys.executable, "-P", "-c", PAST_LIMITS], capture_output=True, text=True, check=False
    )
    assert done.stdout == "True\n" * (PAST_LIMITS.count("lambda") + 1), done.stderr


def test_nothing_that_reads_files_can_load_a_pickle():
    """A Dask client and its workers send each other pickles, as Dask itself does."""
    files = Path(swdb.__file__).parent.rglob("*.py")
    sources = {file: file.read_text() for file in files if file.parent.name != "dask"}
    signs = ("import pickle", "from pickle", "marshal", "allow_pickle=True")
    assert len(sources) > 50
    assert [name for name, text in sources.items() if any(x in text for x in signs)] == []
