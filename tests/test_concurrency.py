"""Real threads and processes on one database."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from model import filled, random_vectors

import swdb

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

BUILD = swdb.BuildParams(wave_rows=40, buffer_rows=5)
ACCOUNTS = 60

TRANSFERS = f"""
import random, sys, swdb
with swdb.open(sys.argv[1], durability="off") as db:
    docs, draw = db.collection(), random.Random(sys.argv[2])
    for _ in range(150):
        with db.transaction():
            for id, change in zip(draw.sample(range({ACCOUNTS}), 2), (1, -1)):
                docs.update(id, vector={{0: docs[id].vector[0] + change}})
            docs.update("count", metadata={{"n": docs["count"].metadata["n"] + 1}})
"""


@contextmanager
def python(script, db, *arguments):
    command = [sys.executable, "-c", script, db.path, *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=os.path.dirname(db.path), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def in_fork(function):
    process = multiprocessing.get_context("fork").Process(target=function)
    process.start()
    process.join(60)
    process.kill()
    assert process.exitcode == 0


def test_transactions_from_many_processes_and_threads_are_serial_and_atomic(db):
    docs = db.collection(build=BUILD)
    docs.add(range(ACCOUNTS), [{0: 1000}] * ACCOUNTS)
    docs.add("count", metadata={"n": 0})

    def audit():
        totals = set()
        while one.poll() is None or two.poll() is None:
            totals.add(sum(hit.score for hit in docs.search({0: 1}, 100)))
            with db.snapshot():
                totals.add(sum(record.vector.get(0, 0) for record in docs.scan()))
        return totals

    def count():
        for _ in range(50):
            with db.transaction():
                docs.update("count", metadata={"n": docs["count"].metadata["n"] + 1})

    with (
        python(TRANSFERS, db, "1") as one,
        python(TRANSFERS, db, "2") as two,
        ThreadPoolExecutor(3) as pool,
    ):
        audited, *counted = pool.submit(audit), pool.submit(count), pool.submit(count)
        assert audited.result() == {1000 * ACCOUNTS}
        assert [one.wait(), two.wait(), *(x.result() for x in counted)] == [0, 0, None, None]
    assert docs["count"].metadata == {"n": 400}


def test_readers_never_wait_writers_time_out_and_a_dead_writer_frees_the_lock(db):
    script = """
import sys, swdb
db = swdb.open(sys.argv[1])
db["default"].add("committed", {1: 2})
with db.transaction():
    db["default"].delete("first")
    print(flush=True)
    input()
"""
    db.collection().add("first", {1: 1})
    with python(script, db) as writer, swdb.open(db.path, timeout=0.05) as impatient:
        writer.stdout.readline()
        assert [hit.id for hit in db["default"].search({1: 1})] == ["committed", "first"]
        with pytest.raises(swdb.BusyError):
            impatient["default"].add("late")
        writer.send_signal(signal.SIGKILL)
        writer.wait()
        impatient["default"].add("late")
    assert list(db["default"]) == ["first", "committed", "late"]


def test_a_transaction_belongs_to_its_thread(db):
    with swdb.open(db.path, timeout=0.05) as shared, ThreadPoolExecutor(1) as pool:
        docs = shared.collection()
        with shared.transaction():
            docs.add(1)
            assert pool.submit(len, docs).result() == 0
            assert isinstance(pool.submit(docs.add, 2).exception(), swdb.BusyError)
        assert pool.submit(list, docs).result() == [1]


def test_threads_search_while_the_segments_under_them_are_replaced(db):
    vectors, queries = random_vectors(1, 6000), random_vectors(2, 20)
    docs = filled(db, "wave", range(6000), vectors)
    wanted, done = docs.search_batch(queries, recall=1.0), threading.Event()

    def search():
        while not done.is_set():
            assert [docs.search(query, recall=1.0) for query in queries] == wanted
            assert all(len(hits) == 10 for hits in docs.search_batch(queries))

    with ThreadPoolExecutor(2) as pool:
        searches = [pool.submit(search) for _ in range(2)]
        try:
            for first in range(0, 6000, 2000):
                docs.upsert(range(first, first + 2000), vectors[first : first + 2000])
                docs.optimize()
        finally:
            done.set()
        assert [x.result() for x in searches] == [None, None]


def test_closing_under_running_calls_ends_them_with_an_error(tmp_path):
    vectors = random_vectors(1, 6000)

    def use(docs, started, call):
        with suppress(swdb.ClosedError):
            while True:
                call(docs)
                started.set()
        return "closed"

    calls = [lambda x: x.search_batch(vectors[:50], recall=1.0), lambda x: x.upsert(1, vectors[1])]
    for _ in range(5):
        db = swdb.open(tmp_path, durability="off")
        docs, events = db.collection(), [threading.Event() for _ in calls]
        docs.upsert(range(6000), vectors)
        with ThreadPoolExecutor(2) as pool:
            running = [pool.submit(use, docs, *x) for x in zip(events, calls, strict=True)]
            started = [event.wait(60) for event in events]
            db.close()
            assert (started, [x.result() for x in running]) == ([True] * 2, ["closed"] * 2)


def test_a_forked_child_uses_the_handle_and_leaves_the_parents_snapshot_alone(db):
    vectors = random_vectors(1, 6000)
    docs = filled(db, "flat", range(6000), vectors)

    def child():
        assert docs.search(vectors[0]) == before
        for seed in (2, 3, 4):
            docs.upsert(range(6000), random_vectors(seed, 6000))
        db.close()

    with db.snapshot():
        before = docs.search(vectors[0])
        in_fork(child)
        assert docs.search(vectors[0]) == before
    assert docs.search(vectors[0]) != before


def test_a_child_forked_inside_a_transaction_is_not_part_of_it(db):
    def child():
        assert list(docs) == []
        with pytest.raises(swdb.BusyError):
            docs.add("child")

    with swdb.open(db.path, timeout=0.05) as shared:
        docs = shared.collection()
        with shared.transaction():
            docs.add("parent")
            in_fork(child)
        assert list(docs) == ["parent"]


def test_a_child_does_not_remove_its_parents_temporary_database():
    with swdb.open() as db:
        in_fork(db.close)
        assert os.path.isdir(db.path)


def test_a_process_may_exit_in_the_middle_of_a_merge(db):
    script = """
import sys, time, scipy.sparse, swdb
docs = swdb.open(sys.argv[1]).collection()
docs.add(range(40_000), scipy.sparse.random_array((40_000, 2000), density=0.02, rng=1))
while not docs.stats()["maintenance"]["running"]:
    time.sleep(0.001)
"""
    with python(script, db) as process:
        assert process.wait(60) == 0
    assert len(db["default"]) == 40_000
