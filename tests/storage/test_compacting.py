"""`optimize` gives free room back, and no handle loses a record or its way by it."""

import os
import shutil
from contextlib import contextmanager

import lmdb
import numpy as np
import pytest
from processes import python, running

import swdb
from swdb.storage import compacting, locks, maps

QUERY = {1: 1.0, 2: 0.5}


def waste_room(db):
    docs = db.collection()
    docs.upsert(range(50), [{1: 1.0 + i, i + 2: 2.0} for i in range(50)])
    db.collection("waste").add(0, texts=np.random.default_rng(0).bytes(3 << 20).hex())
    db.drop("waste")
    return docs


def data_of(db):
    return os.stat(f"{db.path}/data.mdb")


def is_compact(db):
    assert not os.path.exists(f"{db.path}/data.new")
    return data_of(db).st_size < 1 << 20


@contextmanager
def child_that_will(action):
    """Forks a child, which runs the action once the block has ended. It must succeed."""
    waiting, signal = os.pipe()
    if not (child := os.fork()):
        try:
            os.read(waiting, 1)
            action()
            os._exit(0)
        finally:
            os._exit(1)
    try:
        yield
    finally:
        os.write(signal, b"!")
        assert os.waitpid(child, 0)[1] == 0
        os.close(waiting), os.close(signal)


def elsewhere(action):
    with child_that_will(action):
        pass


def close_files(db):
    with maps.process.lock:
        assert db._store._lease.mapper.close_if_idle()


def test_batches_and_optimize_leave_a_file_as_small_as_its_backup(db, corpus, tmp_path):
    docs = db.collection(index="flat")
    for first in range(0, 6000, 500):
        docs.add(range(first, first + 500), corpus[0][first : first + 500])
    before = docs.search(corpus[1][0], 20)
    docs.optimize()
    db.backup(tmp_path / "copy")
    assert data_of(db).st_size <= 1.1 * (tmp_path / "copy/data.mdb").stat().st_size
    assert docs.search(corpus[1][0], 20) == before


def test_every_handle_of_the_process_goes_on_after_each_compaction(db):
    os.chmod(f"{db.path}/data.mdb", 0o640)
    with swdb.open(db.path, maintenance="manual") as other:
        for turn in range(3):
            hits = waste_room(other).search(QUERY)
            db["default"].optimize()
            assert is_compact(db)
            with swdb.open(db.path, readonly=True) as late:
                assert late["default"].search(QUERY) == other["default"].search(QUERY) == hits
                other["default"].add(f"new {turn}", {99: 1.0})
                assert len(late["default"]) == len(db["default"]) == 51 + turn
    assert data_of(db).st_mode & 0o777 == 0o640


@pytest.mark.parametrize("opens_again", [False, True])
def test_an_idle_handle_follows_the_compactions_of_another_process(db, opens_again):
    docs = waste_room(db)
    hits = docs.search(QUERY)
    close_files(db)
    elsewhere(lambda: (docs.optimize(), waste_room(db).optimize()))
    assert is_compact(db)
    with swdb.open(db.path, maintenance="manual") if opens_again else db.snapshot():
        assert docs.search(QUERY) == hits
    docs.add("new", {99: 1.0})
    assert len(docs) == 51


def test_a_forked_child_follows_its_parents_compaction(db):
    docs = waste_room(db)
    with child_that_will(lambda: docs.add("child", docs.get(0).vector)):
        docs.optimize()
        assert is_compact(db)
    assert docs.get("child").vector == docs.get(0).vector


def test_a_reader_that_may_not_write_the_lock_file_follows_a_compaction(tmp_path, monkeypatch):
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        waste_room(db)
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with swdb.open(tmp_path, readonly=True) as db:
        assert len(db["default"]) == 50
        script = "docs = swdb.open(sys.argv[1])['default']; docs.optimize(); docs.delete(0)"
        python(script, tmp_path)
        assert is_compact(db)
        assert len(db["default"]) == 49


def test_a_file_that_another_process_has_open_is_neither_copied_nor_replaced(db, monkeypatch):
    docs, inode = waste_room(db), data_of(db).st_ino
    script = "docs = swdb.open(sys.argv[1])['default']; print(flush=True); docs.delete(input())"
    docs.add("doomed", {1: 1.0})
    with running(script, db.path) as other:
        if locks.HAS_RANGE_LOCKS:
            with monkeypatch.context() as patch:
                patch.setattr(compacting, "new_copy", None)
                docs.optimize()
        # The other process might have opened the file only during the copy.
        monkeypatch.setattr(locks, "is_locked_by_others", lambda *_: False)
        docs.optimize()
        other.communicate("doomed\n")
    assert (data_of(db).st_ino, is_compact(db), len(docs)) == (inode, False, 50)


def test_a_write_during_the_copy_is_kept(db, monkeypatch):
    docs, write_copy = waste_room(db), compacting._copy_values

    def copy_and_write(*arguments):
        write_copy(*arguments)
        docs.add("late", {1: 1.0})

    monkeypatch.setattr(compacting, "_copy_values", copy_and_write)
    docs.optimize()
    assert "late" in docs
    assert not is_compact(db)


@pytest.mark.parametrize("step", ["os.rename", "swdb.storage.connection.sync"])
def test_a_kill_during_compaction_loses_nothing_and_the_next_one_cleans_up(db, monkeypatch, step):
    docs = waste_room(db)
    hits = docs.search(QUERY)
    close_files(db)

    def die_midway():
        monkeypatch.setattr(step, lambda *_: os._exit(0))
        docs.optimize()
        raise AssertionError

    elsewhere(die_midway)
    assert docs.search(QUERY) == hits
    docs.optimize()
    assert is_compact(db)


@pytest.mark.parametrize(
    ("step", "error"), [("files.sync", OSError), ("_copy_values", lmdb.DiskError)]
)
def test_a_copy_that_fails_is_removed_and_optimize_succeeds(db, monkeypatch, caplog, step, error):
    def fail(*_):
        raise error

    docs = waste_room(db)
    monkeypatch.setattr(f"swdb.storage.compacting.{step}", fail)
    docs.optimize()
    assert not is_compact(db)
    assert "could not be given back" in caplog.text


def test_a_file_whose_keys_are_out_of_order_is_not_replaced_by_a_copy_without_them(tmp_path):
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        waste_room(db)
        db.collection("other").add(["first id", "second id"], [{1: 1.0}, {1: 2.0}])
    damaged = (tmp_path / "data.mdb").read_bytes().replace(b"issecond id", b"isanother i")
    (tmp_path / "data.mdb").write_bytes(damaged)
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        with pytest.raises(swdb.CorruptionError, match="keys"):
            db["default"].optimize()
        assert not is_compact(db)


def test_a_compact_file_has_full_pages(db, monkeypatch):
    monkeypatch.setattr(compacting, "_BYTES_A_COMMIT", 1 << 20)
    docs = db.collection("texts")
    docs.add(range(4000), [{1: 1.0}] * 4000, texts=[f"{i:0500}" for i in range(4000)])
    waste_room(db).optimize()
    assert data_of(db).st_size < 1.3 * sum(docs.stats()["bytes"].values())


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_linked_data_file_stays_in_place(db, tmp_path, link):
    docs, data = waste_room(db), f"{db.path}/data.mdb"
    os.rename(data, tmp_path / "elsewhere")
    link(tmp_path / "elsewhere", data)
    docs.optimize()
    assert os.path.samefile(data, tmp_path / "elsewhere")


def test_an_idle_handle_does_not_take_a_restored_copy_for_a_successor(tmp_path):
    with swdb.open(tmp_path / "db", durability="off", maintenance="manual") as db:
        docs = waste_room(db)
        docs.optimize()
        shutil.copy(tmp_path / "db/data.mdb", tmp_path / "saved")
        docs.add("later", {1: 1.0})
        close_files(db)
        os.rename(tmp_path / "saved", tmp_path / "db/data.mdb")
        with pytest.raises(swdb.StorageError, match="deleted, moved or replaced"):
            docs.add("new", {1: 1.0})
