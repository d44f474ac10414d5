"""Transactions that end in unusual ways."""

import base64
import gc
import os
import pickle
import random
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import lmdb
import pytest
from model import filled, random_vectors

import swdb
from swdb.merging.changes import Change


def paused(scope, action=lambda: None):
    """A generator that has stopped inside a `with`."""

    def run():
        with scope:
            action()
            yield

    generator = run()
    next(generator)
    return generator


def test_snapshots_of_one_thread_may_end_in_any_order(db):
    docs = filled(db, "flat", range(3000), random_vectors(1, 3000, terms=40))
    first, second = paused(db.snapshot()), paused(db.snapshot())
    first.close()
    for seed in range(3):
        docs.upsert(range(4000), random_vectors(seed, 4000, terms=40))
    assert (len(docs), len(docs.search({1: 1}))) == (3000, 10)
    second.close()
    assert len(docs) == 4000


def test_transactions_of_one_thread_that_overlap_write_nothing(db):
    docs = db.collection()
    first = paused(db.transaction(), lambda: docs.add("a"))
    second = paused(db.transaction(), lambda: docs.add("b"))
    for generator in (first, second):
        with pytest.raises(swdb.InputError, match="overlapped"):
            next(generator)
    docs.add("c")
    assert list(docs) == ["c"]


def test_an_interrupt_at_any_call_of_a_write_leaves_none_open(db, request):
    # The interrupt would also land in the callbacks that other libraries give the collector.
    gc.disable()
    request.addfinalizer(gc.enable)
    docs, kept = db.collection(), []
    docs.add(0, {1: 1.0})

    def interrupt(frame, event, argument):
        nonlocal calls
        if event in ("call", "c_return") and (calls := calls - 1) == 0:
            raise KeyboardInterrupt

    with swdb.open(db.path, durability="off", timeout=0) as other:
        for moment in range(1, 10_000):
            calls = moment
            try:
                sys.setprofile(interrupt)
                docs.upsert(0, {1: 2.0})
            except KeyboardInterrupt as error:
                kept.append(error)  # As an interactive prompt does, and with it all the frames.
            finally:
                sys.setprofile(None)
            if calls > 0:
                break
            other["default"].upsert(1, {1: moment})
            docs.upsert(2, {1: moment})
            assert docs[1].vector == other["default"][2].vector == {1: moment}
    assert len(kept) > 100


def test_a_reader_that_was_killed_does_not_make_the_file_grow(db):
    docs, file = db.collection(), os.path.join(db.path, "data.mdb")
    docs.add(range(100), random_vectors(1, 100))
    script = "import os, sys, swdb\nwith swdb.open(sys.argv[1]).snapshot(): os.kill(os.getpid(), 9)"
    child = subprocess.run([sys.executable, "-c", script, db.path], cwd=db.path, check=False)
    assert child.returncode == -signal.SIGKILL
    time.sleep(0.3)
    before = os.path.getsize(file)
    for weight in range(1, 400):
        docs.upsert(0, {1: weight})
    assert os.path.getsize(file) < before + 1_000_000


def test_a_folder_that_was_emptied_under_a_handle_holds_a_new_database(tmp_path):
    with swdb.open(tmp_path) as old:
        old.collection("old")
        for file in tmp_path.iterdir():
            file.unlink()
        with swdb.open(tmp_path) as new:
            new.collection("new")
    with swdb.open(tmp_path) as again:
        assert again.collections() == ["new"]


def test_unpickling_does_not_make_a_database_that_has_gone(tmp_path):
    with swdb.open(tmp_path / "db") as db:
        pickled = pickle.dumps(db)
    shutil.rmtree(tmp_path / "db")
    with pytest.raises(swdb.NotFoundError, match="no longer"):
        pickle.loads(pickled)
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize("then", ["the thread ends", "the thread writes"])
def test_a_transaction_that_ends_on_another_thread_is_undone_and_blocks_no_writer(tmp_path, then):
    with swdb.open(tmp_path, timeout=0.1) as db:
        docs = db.collection()
        with ThreadPoolExecutor(1) as thread:
            generator = thread.submit(paused, db.transaction(), lambda: docs.add("a")).result()
            with pytest.raises(swdb.InputError, match="thread that began it"):
                next(generator)
            with pytest.raises(swdb.BusyError):
                docs.add("b")
            if then == "the thread writes":
                thread.submit(docs.add, "c").result()
                assert docs.delete("c") == 1
        docs.add("d")
        assert list(docs) == ["d"]


def test_a_transaction_may_change_more_pages_than_lmdb_keeps_in_memory(tmp_path):
    texts = [base64.b85encode(random.Random(0).randbytes(2000)).decode()] * 5000
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        docs = db.collection()
        with db.transaction():
            for first in range(0, 140_000, 5000):
                docs.add(range(first, first + 5000), texts=texts)
            with pytest.raises(swdb.DuplicateIdError):
                docs.add([-1, 0])
        assert (len(docs), docs[139_999].text) == (140_000, texts[0])
    assert os.path.getsize(tmp_path / "data.mdb") > 4096 << 17


def test_a_write_that_cannot_be_undone_alone_undoes_its_transaction(db, monkeypatch):
    docs, failures = db.collection(), [KeyboardInterrupt(), lmdb.TxnFullError()]

    def fail(change):
        raise failures.pop()

    def write():
        with db.transaction():
            docs.add("a")
            with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
                patch.setattr(Change, "save", fail)
                docs.add("b")
            with pytest.raises(swdb.StorageError, match="undid all"):
                docs.add("c")

    with pytest.raises(swdb.StorageError, match="undid all"):
        write()
    docs.add("d")
    assert list(docs) == ["d"]


def test_a_segment_is_read_from_the_map_only_once_it_is_committed(db, corpus):
    # Until then, LMDB may move its pages, as it does when a transaction grows large.
    def is_mapped():
        with db._store.read() as reader:
            (segment_view,) = docs._collection.view(reader).segments
        return any(array.data is None for array in segment_view.segment.arrays.values())

    docs = db.collection()
    with db.transaction():
        docs.add(range(2000), corpus[0][:2000])
        assert not is_mapped()
    assert is_mapped()
