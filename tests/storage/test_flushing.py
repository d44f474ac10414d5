"""What is flushed to the disk, which only a power cut would otherwise show."""

import errno
import fcntl
import os
from unittest.mock import Mock

import pytest

import swdb


@pytest.mark.parametrize(
    ("durability", "data", "root"), [("full", 1, 1), ("normal", 1, 0), ("off", 0, 0)]
)
def test_each_durability_has_lmdb_flush_what_it_promises(tmp_path, durability, data, root):
    with swdb.open(tmp_path, durability=durability) as db, db._store.read() as reader:
        flags = reader.map.files.flags()
    assert (flags["sync"], flags["metasync"]) == (data, root)


def test_a_handle_that_asks_for_more_durability_gets_it(db):
    with swdb.open(db.path, durability="full") as durable:
        durable.collection().add(1)
    with db._store.read() as reader:
        assert (reader.map.files.flags()["sync"], len(db["default"])) == (True, 1)


def test_a_strict_handle_flushes_by_itself_while_a_read_keeps_the_files_lax(db):
    docs = db.collection()
    with swdb.open(db.path, durability="full") as strict, db._store.read() as reader:
        files = reader.map.files
        spy = reader.map.files = Mock(wraps=files)
        strict["default"].add(1)
        reader.map.files = files
        assert not files.flags()["sync"]
    spy.sync.assert_called_once_with(True)
    assert 1 in docs


@pytest.mark.parametrize("durability", ["full", "off"])
def test_a_new_databases_name_is_flushed_if_it_is_durable(tmp_path, monkeypatch, durability):
    flushed, path = set(), tmp_path / "db"
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.add(os.fstat(descriptor).st_ino))
    swdb.open(path, durability=durability).close()
    folders = [path, tmp_path] if durability == "full" else []
    assert flushed == {folder.stat().st_ino for folder in folders}


@pytest.mark.parametrize("exists", [False, True])
def test_a_backup_is_flushed_before_it_gets_its_name_and_the_name_after(db, monkeypatch, exists):
    def fsync(descriptor):
        flushed.append((os.fstat(descriptor).st_ino, os.path.exists(data)))

    flushed, copy = [], f"{db.path}.copy"
    data = os.path.join(copy, "data.mdb")
    if exists:
        os.mkdir(copy)
    monkeypatch.setattr(os, "fsync", fsync)
    db.backup(copy)
    assert (os.stat(data).st_ino, False) in flushed
    for folder in [copy] if exists else [copy, os.path.dirname(copy)]:
        assert (os.stat(folder).st_ino, True) in flushed


@pytest.mark.parametrize(
    ("failure", "calls"), [(0, {"full"}), (errno.ENOTSUP, {"full", "fsync"}), (errno.EIO, None)]
)
def test_a_full_flush_is_used_where_the_system_has_one(db, monkeypatch, failure, calls):
    def control(descriptor, command):
        made.add({51: "full"}[command])
        if failure:
            raise OSError(failure, os.strerror(failure))

    made = set()
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", control)
        patch.setattr(os, "fsync", lambda descriptor: made.add("fsync"))
        if calls:
            db.backup(f"{db.path}.copy")
            assert made == calls
        else:
            with pytest.raises(swdb.StorageError):
                db.backup(f"{db.path}.copy")
