"""LMDB's locks outlast a copy of the folder, and end with the process that took them."""

import errno
import os
import resource
import shutil
import signal
import struct

import pytest
from processes import python, running

import swdb
from swdb.storage import locks

needs_range_locks = pytest.mark.skipif(not locks.HAS_RANGE_LOCKS, reason="only Linux has them")

REWRITE = """
with swdb.open(sys.argv[1], durability="off", maintenance="manual") as db:
    for turn in range(8):
        db["default"].upsert(range(300), texts=[os.urandom(99).hex() for _ in range(300)])
"""
COPIES = {
    "copytree": lambda folder, target: shutil.copytree(folder, target),
    "zip": lambda folder, target: shutil.make_archive(target, "zip", folder),
    "tar": lambda folder, target: shutil.make_archive(target, "tar", folder),
}


def snapshot_outlasts(db, disturb):
    docs = db.collection()
    docs.upsert(range(300), texts=[os.urandom(99).hex() for _ in range(300)])
    with db.snapshot():
        before = list(docs.scan())
        disturb()
        python(REWRITE, db.path)
        after = list(docs.scan())
    return before == after != list(docs.scan())


@needs_range_locks
@pytest.mark.parametrize("copy", COPIES)
def test_a_snapshot_outlasts_a_copy_of_its_folder(db, tmp_path, copy):
    assert snapshot_outlasts(db, lambda: COPIES[copy](db.path, str(tmp_path / "copy")))


@needs_range_locks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_and_its_parent_may_both_copy_the_folder(db, tmp_path):
    def fork():
        if not (child := os.fork()):
            try:
                copy = tmp_path / "child"
                os._exit(not snapshot_outlasts(db, lambda: shutil.copytree(db.path, copy)))
            finally:
                os._exit(2)
        shutil.copytree(db.path, tmp_path / "parent")
        assert os.waitpid(child, 0)[1] == 0

    assert snapshot_outlasts(db, fork)


def test_a_child_does_not_keep_its_killed_parents_read_alive(db):
    script = """
with swdb.open(sys.argv[1]).snapshot():
    if not os.fork():
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""
    with running(script, db.path) as parent, db._store.read() as reader:
        assert reader.map.files.reader_check() == 0
        parent.kill()
        parent.wait()
        assert reader.map.files.reader_check() == 1


@pytest.mark.parametrize("has_committed", [False, True])
def test_a_killed_writer_does_not_leave_the_database_locked(db, has_committed):
    """It matters where LMDB uses semaphores. `tools/release/semaphores.sh` builds it so."""
    script = """
db = swdb.open(sys.argv[1])
db["default"].add("committed")
with db.transaction():
    db["default"].add("undone")
    print(flush=True)
    input()
"""
    db.collection()
    with running(script, db.path) as writer, open(f"{db.path}/lock.mdb", "r+b", 0) as file:
        writer.send_signal(signal.SIGKILL)
        writer.wait()
        if has_committed:  # It died before it could note its commit in the lock file.
            offset = 40 if file.read(13).endswith(b"/MDBr") else None
            if offset is None:
                pytest.skip("LMDB repairs this by itself where it uses mutexes")
            (last,) = struct.unpack("Q", os.pread(file.fileno(), 8, offset))
            os.pwrite(file.fileno(), struct.pack("Q", last - 1), offset)
        # A write that waited for ever could not be interrupted in this process.
        python("import signal; signal.alarm(20); swdb.open(sys.argv[1])['default'].add(1)", db.path)
    assert set(db["default"]) == {"committed", 1}


def test_the_lock_file_gets_its_space_without_posix_fallocate(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    swdb.open(tmp_path).close()
    lock = tmp_path / "lock.mdb"
    size = lock.stat().st_size
    os.truncate(lock, 0)
    os.truncate(lock, size)
    with swdb.open(tmp_path):
        assert 512 * lock.stat().st_blocks >= size > 64 * 1024


def test_a_lock_file_that_is_in_use_is_never_written_over(tmp_path, monkeypatch):
    script = """
import lmdb
files = lmdb.open(sys.argv[1], max_readers=2000)  # LMDB alone leaves the file sparse.
with files.begin():
    print(flush=True)
    input()
"""

    def refuse(*args):
        raise OSError(errno.EPERM, "the lock file is in use")

    swdb.open(tmp_path).close()
    (tmp_path / "lock.mdb").unlink()
    monkeypatch.setattr(os, "pwrite", refuse)
    with running(script, tmp_path) as other, swdb.open(tmp_path) as db, db._store.read() as reader:
        assert str(other.pid) in reader.map.files.readers()


def test_a_disk_with_no_room_for_the_lock_file_is_an_error(tmp_path):
    swdb.open(tmp_path).close()
    (tmp_path / "lock.mdb").unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(swdb.StorageError, match="full"):
            swdb.open(tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    with swdb.open(tmp_path) as db:
        assert db.check() == []
