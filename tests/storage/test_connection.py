"""Files that are deleted, replaced or overwritten while a handle has them open."""

import os
import shutil

import pytest
from processes import python, running

import swdb
from swdb.storage import maps

REPLACED = "deleted, moved or replaced"


def delete_and_copy(source, folder):
    shutil.rmtree(folder)
    shutil.copytree(source, folder)


def swap_folders(source, folder):
    folder.rename(folder.with_name("aside"))
    source.rename(folder)


RESTORES = {
    "delete and copy": delete_and_copy,
    "swap folders": swap_folders,
    "rename the data file": lambda source, folder: (source / "data.mdb").rename(
        folder / "data.mdb"
    ),
    "overwrite the data file": lambda source, folder: shutil.copy(source / "data.mdb", folder),
    "overwrite every file": lambda source, folder: shutil.copytree(
        source, folder, dirs_exist_ok=True
    ),
}


def open_with_copy(folder, copy, *, is_backup=True):
    db = swdb.open(folder, durability="off", maintenance="manual", timeout=0.2)
    docs = db.collection(encoder="bm25")
    docs.add("saved", texts="moon")
    db.backup(copy) if is_backup else shutil.copytree(folder, copy)
    docs.add(range(500), texts=[f"tide {number}" for number in range(500)])
    return db, docs


def close_files(db):
    with maps.process.lock:
        assert db._store._lease.mapper.close_if_idle()


@pytest.mark.parametrize("order", ["write first", "open first"])
@pytest.mark.parametrize("is_idle", [False, True])
@pytest.mark.parametrize("is_backup", [False, True])
@pytest.mark.parametrize("restore", RESTORES)
def test_after_a_restore_old_handles_refuse_writes_and_new_ones_work(
    tmp_path, restore, is_backup, is_idle, order
):
    folder, copy = tmp_path / "db", tmp_path / "copy"
    old, docs = open_with_copy(folder, copy, is_backup=is_backup)
    if is_idle:
        close_files(old)
    RESTORES[restore](copy, folder)
    if order == "write first":
        with pytest.raises(swdb.StorageError, match=REPLACED):
            docs.add("lost", texts="sun")
    with old, swdb.open(folder, durability="off") as new:
        new["default"].add("new", texts="sun")
        for write in (lambda: docs.add("lost", texts="sun"), docs.optimize):
            with pytest.raises(swdb.StorageError, match=REPLACED):
                write()
        assert (set(new["default"]), new.check()) == ({"saved", "new"}, [])


@pytest.mark.parametrize("restore", ["rename the data file", "overwrite the data file"])
def test_a_restore_works_while_another_process_has_the_old_lock_file(tmp_path, restore):
    script = """
docs = swdb.open(sys.argv[1], maintenance="manual")["default"]
print(flush=True)
input()
try: docs.add("lost", texts="sun")
except swdb.StorageError as error: print(error)
"""
    folder, copy = tmp_path / "db", tmp_path / "copy"
    open_with_copy(folder, copy)[0].close()
    with running(script, folder) as other:
        RESTORES[restore](copy, folder)
        with swdb.open(folder) as new:
            new["default"].add("new", texts="sun")
            assert REPLACED in other.communicate("\n")[0]
            assert (set(new["default"]), new.check()) == ({"saved", "new"}, [])


@pytest.mark.parametrize("name", ["", "data.mdb", "lock.mdb"])
def test_a_transaction_whose_files_are_deleted_does_not_commit(tmp_path, name):
    def write():
        with db.transaction():
            db.collection()
            os.remove(tmp_path / name) if name else shutil.rmtree(tmp_path)

    with swdb.open(tmp_path) as db:
        for action in (write, db.collection):
            with pytest.raises(swdb.StorageError, match=REPLACED):
                action()
        assert (db.collections(), tmp_path.exists()) == ([], bool(name))


def test_an_idle_handle_does_not_take_a_new_file_for_its_own(tmp_path):
    # Many file systems would give the new data file the inode number of the old one.
    with swdb.open(tmp_path, durability="off") as old:
        close_files(old)
        for file in tmp_path.iterdir():
            file.unlink()
        python("swdb.open(sys.argv[1]).collection('new')", tmp_path)
        with pytest.raises(swdb.StorageError, match=REPLACED):
            old.collection("old")


def test_a_moved_folder_opens_at_its_new_path_beside_the_old_handle(tmp_path):
    with swdb.open(tmp_path / "a", durability="off") as old:
        (tmp_path / "a").rename(tmp_path / "b")
        with swdb.open(tmp_path / "b") as new:
            new.collection("new")
            with pytest.raises(swdb.StorageError, match=REPLACED):
                old.collection("old")
            assert old.collections() == ["new"]


def test_a_replaced_file_cannot_be_opened_while_a_snapshot_reads_the_old_one(tmp_path):
    old, docs = open_with_copy(tmp_path / "db", tmp_path / "copy")
    with old.snapshot():
        RESTORES["rename the data file"](tmp_path / "copy", tmp_path / "db")
        with pytest.raises(swdb.BusyError, match="still using the old"):
            swdb.open(old.path, timeout=0)
        assert len(docs) == 501
    with old, swdb.open(old.path) as new:
        assert list(new["default"]) == ["saved"]
