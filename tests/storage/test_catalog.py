import pickle

import pytest
from model import kinds_of, random_vectors, settings_for

import swdb
from swdb.merging import policy
from swdb.merging.merge import Merging
from swdb.storage import keys
from swdb.system.work import Work


def values_of(db):
    with db._store.read() as reader:
        return {key: bytes(value) for key, value in reader.unverified(keys.COLLECTIONS)}


def test_a_rename_moves_only_the_name_and_ends_the_old_handles(db):
    docs, name = db.collection("a"), "é" * 300
    docs.add(range(200), random_vectors(0, 200))
    before, records, pickled = values_of(db), list(docs.scan()), pickle.dumps(docs)
    db.rename("a", name)
    assert (db.collections(), list(db[name].scan())) == ([name], records)
    assert [key[-1:] for key, _ in values_of(db).items() - before.items()] == [keys.NAME]
    db.collection("a")
    with pytest.raises(swdb.NotFoundError, match="renamed"):
        docs.add("lost", {1: 1.0})
    assert len(pickle.loads(pickled)) == 0
    db._store.write(lambda writer: writer.raw.put(db[name]._collection.key, b"damaged!!"))
    assert db.repair() == {name: []}


def test_two_collections_can_swap_names_in_one_transaction(db):
    for name in "ab":
        db.collection(name).add(name)
    with db.transaction():
        db["a"].add("new")
        for old, new in ("ac", "ba", "cb", "bb"):
            db.rename(old, new)
        db["b"].add("newer")
    assert {name: list(db[name]) for name in db} == {"a": ["b"], "b": ["a", "new", "newer"]}


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ("a", "b", swdb.InputError),
        ("a", "", swdb.InputError),
        ("a", "swdb-sync", swdb.InputError),
        ("c", "d", swdb.NotFoundError),
    ],
)
def test_a_refused_rename_changes_nothing(db, old, new, error):
    db.collection("a").add(1)
    db.collection("b")
    with pytest.raises(error):
        db.rename(old, new)
    assert {name: len(db[name]) for name in db} == {"a": 1, "b": 0}


def test_a_merge_that_a_rename_cuts_short_is_made_under_the_new_name(db, wait_for):
    docs = db.collection("a", build=settings_for("wave"))
    docs.add(range(50), random_vectors(0, 50))
    merging = Merging(db._store, docs._collection, None)
    merge = merging.claim(policy.due_merge)
    with pytest.raises(swdb.NotFoundError):
        merging.run(merge, Work(1, lambda share: "a" in db and db.rename("a", "b")))
    with swdb.open(db.path, durability="off") as other:
        wait_for(lambda: kinds_of(db["b"]) == ["wave"] and not other._maintenance.is_awake)
