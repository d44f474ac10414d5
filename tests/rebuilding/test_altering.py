import threading

import numpy as np
import pytest
from model import filled, kinds_of, random_vectors
from processes import running

import swdb
from swdb.rebuilding import rebuild
from swdb.storage import keys, queries
from swdb.writing import stored

TEXTS = ["The moons pull", "Die Wellen brechen", None, "tides"]
TITLES = [{"title": "Sea"}, None, {"title": "Sun"}, {"title": "Sea"}]


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(rebuild, "_BATCH_RECORDS", 16)
    monkeypatch.setattr(rebuild, "_VALUES_A_COMMIT", 50)
    monkeypatch.setattr(stored, "_BATCH_BYTES", 1500)


def with_texts(db, name="default", **settings):
    docs = db.collection(name, **settings)
    docs.add(range(4), texts=TEXTS, metadata=TITLES)
    return docs


def tuning_queries(db, name):
    with db._store.read() as reader:
        return queries.get(reader, db[name]._collection.number)


def test_other_settings_keep_every_record_its_order_and_the_tuning(db, stored_collections):
    vectors = [{1: 0.1}, {}, *random_vectors(0, 98, signed=True)]
    docs = filled(db, "wave", range(100, 0, -1), vectors, texts=["t"] * 100, dense=2, budget=9)
    docs.update(50, dense=[1, 2], metadata={"a": 1})
    docs.delete(range(60, 70))
    docs.tune(random_vectors(1, 60))
    before, tuned, shares = list(docs.scan()), tuning_queries(db, docs.name), []
    expected = docs.settings | {"budget": None, "idf": True, "metric": "dot"}
    docs.alter(budget=None, idf=True, metric="dot", progress=shares.append)
    assert (docs.settings, list(docs.scan()), kinds_of(docs)) == (expected, before, ["wave"])
    assert docs[50].dense.tolist() == [1, 2]
    assert tuning_queries(db, docs.name) == tuned != []
    assert (shares, shares[-1], stored_collections(db)) == (sorted(shares), 1, 1)
    docs.alter(precision="int8", index="flat")
    rounded = db.collection("rounded", precision="int8")
    rounded.add([x.id for x in before], [x.vector for x in before])
    assert [x[:2] for x in docs.scan()] == [x[:2] for x in rounded.scan()]
    assert kinds_of(docs) == ["flat"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ({}, {"encoder": "bm25:english"}),
        ({"encoder": "bm25"}, {"encoder": "bm25:german", "searchable": ["title"]}),
        ({"encoder": "bm25:english"}, {"searchable": ["title"]}),
        ({"encoder": "bm25:english", "searchable": ["title"]}, {"searchable": None}),
        ({"encoder": "bm25:english", "searchable": ["title"]}, {"encoder": "bm25:none"}),
        ({"encoder": "bm25:english"}, {"encoder": "bm25:english,k1=2"}),
    ],
)
def test_new_ways_to_encode_give_what_a_new_collection_would_have(db, old, new):
    docs, fresh = with_texts(db, **old), with_texts(db, "fresh", **old | new)
    db["default"].alter(**new)
    assert (docs.encode(["moons"]), docs.settings) == (fresh.encode(["moons"]), fresh.settings)
    assert list(docs.scan()) == list(fresh.scan())
    assert docs.search("sea moons Wellen") == fresh.search("sea moons Wellen") != []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"encoder": "bm25:english"}, "record 39 has a vector but no text"),
        ({"dense": 3}, "record 38 has a dense vector that dense=3 would discard"),
        ({"dense": None}, "record 38 has a dense vector"),
        ({"metric": "cosine"}, "record 38: .*zero"),
        ({"budget": 0.01}, "budget"),
        ({"searchable": ["title"]}, "needs an encoder"),
        ({"colour": 1}, "'colour' is not a setting"),
        ({"progress": 1}, "progress must be a function"),
    ],
)
def test_a_refusal_changes_nothing_and_leaves_nothing(db, stored_collections, settings, message):
    texts = ["moon"] * 39 + [" "]
    docs = filled(db, "wave", range(40), random_vectors(0, 40), texts=texts, dense=2, metric="dot")
    docs.update(38, dense=np.zeros(2))
    before = docs.settings, list(docs.scan())
    with pytest.raises(swdb.InputError, match=message):
        docs.alter(**settings)
    assert (docs.settings, list(docs.scan()), stored_collections(db)) == (*before, 1)


@pytest.mark.parametrize("scope", ["transaction", "snapshot"])
def test_it_is_refused_inside_a_scope(db, scope):
    docs = db.collection()
    with getattr(db, scope)():
        for call in (lambda: docs.alter(idf=True), db.vacuum):
            with pytest.raises(swdb.InputError, match="inside a transaction or a snapshot"):
                call()


def test_every_write_that_is_made_meanwhile_is_kept(db):
    docs, fresh = db.collection(), db.collection("fresh", encoder="bm25:english")
    steps = iter(range(1000))

    def write(share):
        if docs.settings["encoder"] is None:
            step = next(steps)
            for each in (docs, fresh):
                each.upsert([step * 7 % 40, 100 + step], texts=[f"w{step}", "new"])
                each.update_many([step * 11 % 40, 99 + step], metadata={"step": step})
                each.delete([step * 13 % 40, 97 + step])

    for each in (docs, fresh):
        each.add(range(40), texts=[f"moons m{i}" for i in range(40)])
    docs.alter(encoder="bm25:english", progress=write)
    assert next(steps) > rebuild._MOST_ROUNDS
    assert list(docs.scan()) == list(fresh.scan())


def test_a_write_that_the_change_overtakes_is_encoded_again_from_its_iterators(db):
    docs = with_texts(db, encoder="bm25:none")

    class Bar:
        """Like a progress bar, it is no iterator but can be read only once."""

        ids = iter([7, 8])

        def __iter__(self):
            return self.ids

    def texts():
        yield "moons"
        db["default"].alter(encoder="bm25:english")
        yield "tides"

    docs.add(Bar(), texts=texts())
    assert [record.vector for record in docs.get_many(iter([7, 8]))] == [{"moon": 1}, {"tide": 1}]


def test_a_snapshot_keeps_the_old_collection_and_a_scan_goes_on_in_the_new(db):
    docs = with_texts(db, encoder="bm25:none")
    scan = docs.scan()
    assert next(scan).vector.keys() == {"the", "moons", "pull"}

    def alter():
        docs.alter(encoder="bm25:english")
        docs.add(9, texts="moon")

    with db.snapshot():
        thread = threading.Thread(target=alter)
        thread.start()
        thread.join()
        assert (docs.settings["encoder"], docs.search("moon"), len(docs)) == ("bm25:none", [], 4)
    assert [hit.id for hit in docs.search("moon")] == [9, 0]
    assert [(x.id, x.vector) for x in scan][1:] == [(2, {}), (3, {"tide": 1})]
    db.drop("default")
    db.collection()
    with pytest.raises(swdb.NotFoundError):
        len(docs)


@pytest.mark.parametrize("intrusion", ["drop", "rename", "optimize"])
def test_a_collection_that_is_taken_away_meanwhile_leaves_no_draft(
    db, stored_collections, intrusion
):
    docs = with_texts(db, encoder="bm25:none")

    def intrude():
        with db.transaction():
            if intrusion == "optimize":
                docs.optimize()
            else:
                db.drop("default") if intrusion == "drop" else db.rename("default", "other")

    def once(share):
        if thread.ident is None:
            thread.start()
            thread.join()

    thread = threading.Thread(target=intrude)
    with pytest.raises(swdb.BusyError if intrusion == "optimize" else swdb.NotFoundError):
        docs.alter(encoder="bm25:english", progress=once)
    assert [db[x].settings["encoder"] for x in db] == ["bm25:none"] * stored_collections(db)


KILLED = """
from swdb.rebuilding import rebuild
def stop(*_):
    print(flush=True)
    sys.stdin.read()
if sys.argv[2] == "old":
    rebuild._Rebuild._finish = stop
else:
    rebuild._delete_unnamed = stop
swdb.open(sys.argv[1], durability="off", maintenance="manual")["default"].alter(encoder="bm25")
"""


@pytest.mark.parametrize(("left", "cure"), [("old", "background"), ("new", "repair")])
def test_what_a_killed_process_leaves_is_removed(db, stored_collections, wait_for, left, cure):
    docs = with_texts(db, encoder="bm25:none")
    with running(KILLED, db.path, left):
        assert docs.settings["encoder"] == {"old": "bm25:none", "new": "bm25"}[left]
    assert (db.check(), stored_collections(db), len(docs)) == ([], 2, 4)
    if cure == "repair":
        db._store.write(lambda writer: writer.raw.put(keys.MANIFESTS + b"sdefault", b"damaged!!"))
        assert db.repair() == {"default": []}
    with swdb.open(db.path, durability="off"):
        wait_for(lambda: stored_collections(db) == 1)
    assert [record.text for record in db["default"].scan()] == TEXTS
