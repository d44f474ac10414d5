"""What a handle keeps open, and for how long."""

import gc
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from model import assert_exact, random_vectors, scores

import swdb
from swdb.segments import views


@pytest.fixture
def opened(monkeypatch):
    """Lists the segments that are opened."""
    prefixes, open_segment = [], views.open_segment

    def note(reader, prefix, **options):
        prefixes.append(prefix)
        return open_segment(reader, prefix, **options)

    monkeypatch.setattr(views, "open_segment", note)
    return prefixes


def test_an_old_snapshot_and_newer_reads_each_open_a_segment_once(db, opened):
    docs, vectors = db.collection(index="flat"), random_vectors(1, 1000)
    docs.add(range(500), vectors[:500])
    docs.add(range(500, 1000), vectors[500:])
    with ThreadPoolExecutor(1) as other, db.snapshot():
        other.submit(docs.optimize).result()
        for id in range(5):
            other.submit(docs.delete, id).result()
            assert docs[id].vector == vectors[id]
            assert other.submit(len, docs).result() == 999 - id
    assert len(opened) == len(set(opened)) == 3


def test_a_stream_of_writes_opens_a_committed_segment_once(db, opened):
    docs = db.collection()
    docs.add(range(2000), random_vectors(1, 2000))
    len(docs)
    for id, vector in enumerate(random_vectors(2, 60, terms=100), 2000):
        docs.add(id, vector)
    assert opened.count(opened[0]) == 1


@pytest.mark.parametrize("in_transaction", [False, True])
def test_collections_that_are_looked_up_in_turn_stay_open(db, opened, in_transaction):
    for number in range(100):
        db.collection(str(number)).add(1, {"term": 1.0})
    with swdb.open(db.path) as other, other.transaction() if in_transaction else nullcontext():
        for number in [*range(100)] * 3:
            assert other[str(number)].search({"term": 2.0})[0].score == 2
    assert len(opened) == 100


def test_a_small_collection_is_read_in_place_and_takes_little_memory(db):
    def use(names):
        for name in names:
            docs = db.collection(name, idf=True)
            docs.add(range(100), vectors)
            assert docs.search(vectors[0])
        gc.collect()

    vectors = random_vectors(1, 100, vocabulary=1000, terms=150)
    use(map(str, range(20)))
    tracemalloc.start()
    try:
        use(map(str, range(20, 40)))
        # The cache of terms is shared by the process, and has a limit of its own.
        used = sum(x.size for x in tracemalloc.take_snapshot().traces if x.size < 1 << 18)
    finally:
        tracemalloc.stop()
    assert db["0"].stats()["bytes"]["rows"] > 60_000
    assert used / 20 < 20_000


def test_collections_with_the_same_terms_keep_their_own_numbers(db):
    for seed in range(5):
        db.collection(str(seed)).add(range(50), random_vectors(seed, 50))
    for query in random_vectors(9, 10):
        for docs in map(db.__getitem__, db):
            assert_exact(docs.search(query), scores(docs.scan(), query), 10)


def test_a_handle_lets_go_of_collections_that_another_has_dropped(db):
    with swdb.open(db.path, durability="off") as other:
        for name in map(str, range(300)):
            other.collection(name)
            assert len(db[name]) == 0
            other.drop(name)
    assert len(db._collections._by_name) < 100
