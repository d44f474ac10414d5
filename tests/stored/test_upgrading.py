"""A process of the first release must never have a database of format 2 open."""

import fcntl

import lmdb
import msgpack
import pytest
from processes import python, running
from stored.records import records, unpack

import swdb

# This leaves LMDB's locks as the first release does.
FIRST_RELEASE = """
import lmdb
try:
    files = lmdb.open(sys.argv[1], max_readers=1024, lib_version=0)
    files.begin().abort()
    print("opened", flush=True)
except lmdb.Error:
    print("refused", flush=True)
"""


@pytest.fixture
def old(tmp_path):
    with swdb.open(unpack(1, tmp_path), durability="off", maintenance="manual") as db:
        yield db


def test_the_upgrade_is_refused_until_the_first_release_has_closed_the_database(old, tmp_path):
    before = (tmp_path / "data.mdb").read_bytes()
    with running(FIRST_RELEASE + "input()", tmp_path):
        assert list(old["words"].scan()) == records("words")
        with pytest.raises(swdb.BusyError, match="first release"), old.transaction():
            pytest.fail("the block has begun")
    assert (tmp_path / "data.mdb").read_bytes() == before
    old.collection("new")
    with running(FIRST_RELEASE + "input()", tmp_path):  # It would refuse format 2 by itself.
        old.collection("newer")


def test_the_upgrade_is_undone_if_the_first_release_arrives_before_the_commit(old, tmp_path):
    transaction = old.transaction()
    transaction.__enter__()
    old.collection("new")
    with running(FIRST_RELEASE + "input()", tmp_path), pytest.raises(swdb.BusyError):
        transaction.__exit__(None, None, None)
    assert old.collections() == ["numbers", "words"]


def test_the_first_release_cannot_start_during_the_commit(old, tmp_path):
    with old._store.read() as reader, reader.lease.mapper.connection.without_first_release():
        assert python(FIRST_RELEASE, tmp_path) == "refused\n"
    assert python(FIRST_RELEASE, tmp_path) == "opened\n"


def test_ctrl_c_in_the_upgrade_locks_no_process_out(old, tmp_path, monkeypatch):
    def interrupted(descriptor, mode, *place):
        monkeypatch.setattr(fcntl, "lockf", lockf if mode == fcntl.LOCK_UN else interrupted)
        if mode == fcntl.LOCK_UN:
            raise KeyboardInterrupt
        lockf(descriptor, mode, *place)

    lockf = fcntl.lockf
    monkeypatch.setattr(fcntl, "lockf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        old.collection("new")
    assert python(FIRST_RELEASE, tmp_path) == "opened\n"


def test_processes_of_this_release_do_not_hold_the_upgrade_up(old, tmp_path):
    script = "db = swdb.open(sys.argv[1]); print(flush=True); input(); print('new' in db)"
    with running(script, tmp_path) as other:
        old.collection("new")
        assert other.communicate("\n")[0] == "True\n"


def test_the_upgrade_leaves_no_manifest_that_the_first_release_can_read(old, tmp_path):
    old.collection("new")
    old.close()
    with lmdb.open(str(tmp_path), lib_version=0) as files, files.begin() as txn:
        fields = [msgpack.unpackb(value[16:]) for key, value in txn.cursor() if key[:1] == b"M"]
    assert [x["origin"] for x in fields] == [0, 0, 0]
