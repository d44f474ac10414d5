import gc
import os
import pickle
import subprocess
import sys

import lmdb
import pytest
from model import filled, random_vectors

import swdb
from swdb.storage import keys


@pytest.mark.parametrize("durability", ["full", "normal", "off"])
def test_results_survive_a_reopen(tmp_path, kind, durability):
    queries = random_vectors(2, 20)
    with swdb.open(tmp_path / "new" / "db", durability=durability, maintenance="manual") as db:
        docs = filled(db, kind, range(5000), random_vectors(1, 5000), texts=["t"] * 5000)
        docs.delete(range(0, 5000, 9))
        before = docs.search_batch(queries), docs.stats(), docs.get(1)
    with swdb.open(tmp_path / "new" / "db", readonly=True) as db:
        docs = db[docs.name]
        assert (docs.search_batch(queries), docs.stats(), docs.get(1)) == before


def test_collections_are_separate_and_can_be_dropped(db):
    a, b = db.collection("a"), db.collection("b" * 600)
    a.add(1, {"x": 1})
    b.add(1, {5: 2})
    assert db.collections() == ["a", "b" * 600]
    db.drop("a")
    assert ("a" in db, 5 in db, b[1].vector) == (False, False, {5: 2})
    assert len(db.collection("a")) == 0
    for use in (lambda: len(a), lambda: a.add(2), lambda: db["c"], lambda: db.drop("c")):
        with pytest.raises(swdb.NotFoundError):
            use()


def test_dropping_leaves_nothing_behind(tmp_path):
    with swdb.open(tmp_path) as db:
        db.drop(filled(db, "wave", range(5000), random_vectors(1, 5000), texts=["t"] * 5000).name)
    with lmdb.open(str(tmp_path)) as files:
        assert files.stat()["entries"] == len(keys.FORMATS)


def test_a_setting_that_contradicts_the_stored_one_is_an_error(db):
    db.collection(precision="float16", build=swdb.BuildParams(knn=4))
    assert db.collection().stats()["settings"]["precision"] == "float16"
    db.collection(precision="float16", idf=False)
    for setting in ({"precision": "float32"}, {"idf": True}, {"build": swdb.BuildParams(knn=5)}):
        with pytest.raises(swdb.InputError, match="was made with"):
            db.collection(**setting)


@pytest.mark.parametrize(
    "settings",
    [
        {"precision": "int4"},
        {"index": 1},
        {"idf": "yes"},
        {"build": {}},
        {"colour": 1},
        {"name": ""},
    ],
)
def test_a_bad_setting_makes_no_collection(db, settings):
    with pytest.raises(swdb.InputError):
        db.collection(**settings)
    assert db.collections() == []


@pytest.mark.parametrize(
    "options", [{"durability": "x"}, {"maintenance": None}, {"timeout": -1}, {"readonly": "no"}]
)
def test_a_bad_option_makes_no_directory(tmp_path, options):
    with pytest.raises(swdb.InputError):
        swdb.open(tmp_path / "db", **options)
    assert not list(tmp_path.iterdir())


def test_what_is_no_database_is_refused_untouched(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt", "", "a\0b", 5):
        with pytest.raises(swdb.InputError):
            swdb.open(path)
    with pytest.raises(swdb.NotFoundError):
        swdb.open(tmp_path / "missing", readonly=True)
    with pytest.raises(swdb.StorageError):
        swdb.open(tmp_path / "notes.txt" / "db")
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_a_read_only_handle_sees_writes_and_makes_none(db):
    db.collection().add(1, {1: 1})
    with swdb.open(db.path, readonly=True) as other:
        docs = other.collection()
        db["default"].add(2, {1: 2})
        assert [hit.id for hit in docs.search({1: 1})] == [2, 1]
        writes = [
            lambda: docs.add(3),
            lambda: docs.delete(1),
            lambda: docs.update(1),
            docs.optimize,
        ]
        for write in [*writes, lambda: other.drop("default"), other.transaction().__enter__]:
            with pytest.raises(swdb.ReadOnlyError):
                write()
        with pytest.raises(swdb.NotFoundError):
            other.collection("new")


def test_a_closed_handle_says_so_and_leaves_others_open(db):
    with swdb.open(db.path) as other:
        docs = other.collection()
        docs.add([1, 2], [{1: 1}] * 2)
        records = docs.scan()
        next(records)
    other.close()
    uses = [lambda: docs.search({1: 1}), lambda: docs.add(3), lambda: next(records), docs.stats]
    for use in [*uses, docs.optimize, other.collections, lambda: 1 in docs]:
        with pytest.raises(swdb.ClosedError):
            use()
    assert len(db["default"]) == 2


def test_a_temporary_database_lasts_as_long_as_something_uses_it():
    docs = swdb.open().collection()
    path = docs._database.path
    gc.collect()
    docs.add(1, {1: 1})
    records = docs.scan()
    del docs
    gc.collect()
    assert [record.id for record in records] == [1]
    gc.collect()
    assert not os.path.exists(path)


def test_handles_pickle_as_their_path(db):
    docs = db.collection("docs")
    docs.add(1, {1: 1})
    copy = pickle.loads(pickle.dumps(docs))
    copy.add(2, {1: 2})
    assert len(docs) == 2


def test_a_transaction_commits_together_and_sees_itself(db, kind):
    a, b = filled(db, kind, [0], [{"old": 1}]), db.collection("b")
    with swdb.open(db.path) as other:
        with db.transaction():
            a.add(range(1, 6000), [{"new": i} for i in range(1, 6000)])
            a.delete(0)
            a.optimize()
            b.add("x")
            assert [hit.id for hit in a.search({"new": 1, "old": 1}, 2)] == [5999, 5998]
            assert a.search_batch([{"new": 1}] * 40, 1) == [[(5999, 5999, None, None)]] * 40
            assert (list(other[a.name]), len(other["b"])) == ([0], 0)
        assert (len(other[a.name]), len(other["b"])) == (5999, 1)


def test_a_failed_transaction_changes_nothing(db, kind):
    docs = filled(db, kind, [0, 1], [{"old": 1}, {"old": 2}])
    before = docs.stats()

    def fail():
        with db.transaction():
            docs.upsert([0, 2], [{"lost": 1}] * 2)
            assert docs[2].vector == {"lost": 1}
            db.collection("new").add(1)
            db.drop(docs.name)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert (docs.stats(), "new" in db) == (before, False)
    docs.add(3, {"takes its number": 1})
    assert docs.search({"lost": 1}) == []
    assert docs[3].vector == {"takes its number": 1}


def test_a_failure_inside_a_transaction_undoes_only_itself(db):
    docs = db.collection()

    def fail():
        with db.transaction():
            docs.add(3)
            docs.add([4, 1])

    with db.transaction():
        docs.add(1)
        with pytest.raises(swdb.DuplicateIdError):
            fail()
        docs.add(2)
    assert list(docs) == [1, 2]


def test_many_small_writes_in_a_transaction_do_not_bloat_the_file(db):
    docs = db.collection()
    with db.transaction():
        for id, vector in enumerate(random_vectors(1, 1000, terms=50)):
            docs.add(id, vector)
    assert os.path.getsize(os.path.join(db.path, "data.mdb")) < 3 * sum(
        docs.stats()["bytes"].values()
    )


def test_a_snapshot_outlasts_writes_and_merges(db, kind):
    vectors = random_vectors(1, 5000)
    docs = filled(db, kind, range(5000), vectors)
    with db.snapshot():
        before = docs.search(vectors[0]), docs[0]
        for seed in (2, 3, 4):
            docs.upsert(range(5000), random_vectors(seed, 5000, vocabulary=300))
            docs.optimize()
        assert (docs.search(vectors[0]), docs[0]) == before
        assert docs.search({299: 1}) == []
    assert docs[0] != before[1]


def test_a_backup_holds_the_last_commit_and_overwrites_nothing(db, tmp_path):
    docs = filled(db, "wave", range(5000), random_vectors(1, 5000))
    with db.transaction():
        docs.delete(where={})
        db.backup(tmp_path / "copy")
    with pytest.raises(swdb.InputError, match="exists"):
        db.backup(tmp_path / "copy")
    with swdb.open(tmp_path / "copy") as copy:
        assert (len(copy[docs.name]), copy.check()) == (5000, [])
    assert sorted(os.listdir(tmp_path)) == ["copy", "test.swdb"]


def test_terms_whose_bytes_in_memory_are_the_same_are_kept_apart(db):
    docs, terms = db.collection(), ["no", b"no".decode("utf-16-le"), "of"]
    docs.add(terms, [{term: 1.0} for term in terms])
    assert [[hit.id for hit in docs.search({term: 1.0})] for term in terms] == [[x] for x in terms]
    assert docs.search({b"of".decode("utf-16-le"): 1.0}) == []


def test_importing_swdb_loads_nothing_heavy(tmp_path):
    script = "import swdb, sys; print({'click', 'rich', 'scipy', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"set()\n"


def test_a_leading_tilde_is_the_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    with swdb.open("~/notes.swdb") as db:
        db.backup("~/copy.swdb")
    assert sorted(os.listdir()) == ["copy.swdb", "notes.swdb"]
