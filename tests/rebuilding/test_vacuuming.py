import os
import resource
import threading
from pathlib import Path

import numpy as np
import pytest
from model import filled, random_vectors, settings_for
from processes import running

import swdb
from swdb.merging.merge import Merging
from swdb.storage import compacting

DENSE = np.frombuffer(b"SECRET dense one", np.float32)


def secrets_in(db):
    """Returns each word that starts with SECRET in the database's files."""
    found = set()
    for file in Path(db.path).iterdir():
        found |= {x[:3] for x in file.read_bytes().split(b"SECRET ")[1:]}
    return found


def words(seed, count):
    return [{f"t{t}": w for t, w in x.items()} for x in random_vectors(seed, count)]


def test_no_file_holds_anything_of_a_deleted_or_replaced_record(db, kind):
    vectors, texts = words(0, 60), ["kept"] * 59 + ["SECRET old"]
    docs = filled(db, kind, range(60), vectors, texts=texts, dense=4)
    metadata = {"SECRET key": "SECRET val", "long": "SECRET cut" * 40}
    docs.add("SECRET id.", {"SECRET trm": 1}, metadata=metadata, texts="SECRET txt", dense=DENSE)
    docs.optimize()
    docs.tune([{"t0": 1.0, "SECRET trm": 2.0, "SECRET qry": 1.0}] * 50)
    db.collection("SECRET col").add(1, {1: 1.0}, texts="SECRET col")
    docs.update(59, text="new")
    docs.delete("SECRET id.")
    db.drop("SECRET col")
    before, hits = list(docs.scan()), docs.search(vectors[3], recall=1.0)
    expected = {b"old", b"key", b"val", b"cut", b"id.", b"trm", b"txt", b"den", b"qry", b"col"}
    assert secrets_in(db) >= expected
    with swdb.open(db.path, readonly=True) as other:
        earlier = other[docs.name]
        assert earlier.search({"SECRET trm": 1}) == []
        db.vacuum()
        assert secrets_in(db) == set()
        for each in (docs, earlier):
            assert (list(each.scan()), each.search(vectors[3], recall=1.0)) == (before, hits)
        docs.add("again", {"SECRET trm": 1, "other": 2})
        assert [hit[:2] for hit in earlier.search({"SECRET trm": 1})] == [("again", 1)]


def test_it_also_erases_without_a_rebuild_and_when_the_budget_cannot_be_met(db):
    docs = db.collection(build=settings_for("wave"), budget=0.01)
    docs.add(
        range(50), [{"a": 1, "b": 2}] * 50, metadata=[{"a": f"SECRET {i:3}"} for i in range(50)]
    )
    docs.add("b", {"SECRET trm": 1})
    docs.delete("b")
    for kept in (2, 1):  # Only the first time is there a term that no record has.
        docs.delete(range(kept, 50))
        db.vacuum()
        assert secrets_in(db) == {b"%3d" % i for i in range(kept)}


def test_it_erases_what_alter_and_an_unfinished_merge_have_left(db):
    docs = filled(db, "flat", ["a", "b"], [{"a": 1}, {"SECRET trm": 1}])
    docs.tune([{"a": 1, "SECRET trm": 1}] * 50)
    docs.delete("b")
    docs.alter(idf=True)
    collection = db[docs.name]._collection
    merging = Merging(db._store, collection, None)
    merging.claim(lambda described: swdb.merging.policy.Merge((), "flat"))
    staged = swdb.storage.keys.segment(collection.number, merging._number)
    db._store.write(lambda writer: writer.put(staged + b"arow_data.", b"SECRET row"))
    Path(db.path, "data.new").write_bytes(b"SECRET new")
    db.vacuum()
    assert secrets_in(db) == set()


def test_the_file_ends_no_larger_than_a_fresh_copy(db, tmp_path):
    vectors, texts = words(0, 900), [f"text {i} " * 20 for i in range(900)]
    docs = db.collection()
    for first in range(0, 900, 100):
        rows = slice(first, first + 100)
        docs.add(range(900)[rows], vectors[rows], texts=texts[rows])
    docs.delete(range(300, 900))
    db.vacuum()
    with swdb.open(tmp_path / "fresh", durability="off", maintenance="manual") as fresh:
        fresh.collection().add(range(300), vectors[:300], texts=texts[:300])
        fresh.backup(tmp_path / "copy")
    assert Path(db.path, "data.mdb").stat().st_size <= (tmp_path / "copy/data.mdb").stat().st_size


@pytest.mark.parametrize("room", [0, 0.4])
def test_a_full_disk_loses_nothing_and_the_next_vacuum_succeeds(db, room):
    docs = filled(db, "flat", range(300), words(0, 300), texts=["kept " * 100] * 300)
    db.vacuum()
    docs.add("gone", {"SECRET trm": 1})
    docs.delete("gone")
    before, limits = list(docs.scan()), resource.getrlimit(resource.RLIMIT_FSIZE)
    most = int((1 + room) * os.path.getsize(f"{db.path}/data.mdb"))
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, limits[1]))
    try:
        with pytest.raises(swdb.StorageError, match="full"):
            db.vacuum()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (list(docs.scan()), db.check()) == (before, [])
    db.vacuum()
    assert (list(docs.scan()), secrets_in(db)) == (before, set())


IDLE = """
db = swdb.open(sys.argv[1], readonly=True)
print(flush=True)
sys.stdin.readline()
with swdb.storage.maps.process.lock:
    print(db._store._lease.mapper.close_if_idle(), flush=True)
sys.stdin.read()
"""


def test_it_is_refused_while_another_process_has_even_an_idle_handle(db, monkeypatch):
    db.collection().add(1, {1: 1.0})
    with running(IDLE, db.path) as process:
        with monkeypatch.context() as patch:  # Not every system tells this before the last step.
            patch.setattr(compacting, "check_replaceable", lambda *_: None)
            with pytest.raises(swdb.BusyError, match="another process has it open"):
                db.vacuum()
        if swdb.storage.locks.HAS_RANGE_LOCKS:
            print(file=process.stdin, flush=True)
            assert process.stdout.readline() == "True\n"
            with pytest.raises(swdb.BusyError, match="another process has it open"):
                db.vacuum()
    assert "data.new" not in os.listdir(db.path)
    db.vacuum()


def test_it_is_refused_if_the_old_file_would_live_on(db, tmp_path):
    os.link(Path(db.path, "data.mdb"), tmp_path / "link")
    with pytest.raises(swdb.StorageError, match="hard link"):
        db.vacuum()
    (tmp_path / "link").unlink()
    errors = []

    def vacuum():
        with swdb.open(db.path, timeout=0.01) as other, pytest.raises(swdb.BusyError) as caught:
            other.vacuum()
        errors.append(str(caught.value))

    with db.snapshot():
        thread = threading.Thread(target=vacuum)
        thread.start()
        thread.join()
    assert "a read or a snapshot has lasted" in errors[0]


def test_threads_go_on_writing_and_searching_through_vacuums_and_alters(db):
    docs, stop, done, errors = db.collection(encoder="bm25:english"), threading.Event(), [0], []

    def work():
        try:
            while not stop.is_set():
                n = done[0]
                docs.add([n, -1 - n], texts=[f"moons w{n}", f"gone{n}"])
                docs.delete(-1 - n)
                assert [hit.id for hit in docs.search(f"w{n}")] == [n]
                done[0] += 1
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    try:
        for encoder in ["bm25:none", "bm25:english"] * 2:
            docs.alter(encoder=encoder)
            db.vacuum()
    finally:
        stop.set()
        thread.join()
    assert errors == []
    assert (
        [x.vector for x in docs.scan()] == [{"moon": 1, f"w{n}": 1} for n in range(done[0])] != []
    )
