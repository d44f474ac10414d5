"""A repair saves what it can still find in a file whose tree is damaged."""

import os
import random
import shutil

import lmdb
import pytest
from model import random_vectors
from processes import running

import swdb
from swdb.storage import pages
from swdb.storage.rescuing import rescue_unopened
from swdb_native.base import values
from tools.trials.damage import flip_byte, places_in_pages

ROWS = 1300


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """Its free pages hold older versions of some records, and some that have been deleted."""
    path = tmp_path_factory.mktemp("sound")
    with swdb.open(path, durability="off", maintenance="manual") as db:
        docs = db.collection("docs")
        docs.add(range(ROWS), random_vectors(1, ROWS, terms=40), texts=["old"] * ROWS)
        with db.snapshot():  # This keeps the old pages from being used again.
            docs.upsert(range(0, ROWS, 50), [{1: 2.0}] * 26, texts=["new"] * 26)
            docs.delete(range(7, ROWS, 40))
        return path, list(docs.scan())


@pytest.fixture
def path(sound, tmp_path):
    return shutil.copytree(sound[0], tmp_path / "db")


def overwrite(path, place, data):
    with (path / "data.mdb").open("r+b") as file:
        file.seek(place)
        file.write(data)


def newest_meta(path):
    with (path / "data.mdb").open("rb") as file:
        return pages.latest(pages.metas(file.fileno()))


def repaired(path):
    """Returns the lost ids, and the records that are left."""
    try:
        swdb.open(path).close()
    except swdb.CorruptionError:
        rescue_unopened(str(path))
    with swdb.open(path, durability="off", maintenance="manual") as db:
        lost = db.repair().get("docs", [])
        assert (db.check(), db.collections()) == ([], ["docs"])
        return lost, list(db["docs"].scan())


@pytest.mark.parametrize("root", ["root", "free_root"])
def test_the_loss_of_a_whole_root_loses_nothing_and_brings_nothing_back(path, sound, root):
    overwrite(path, 4096 * getattr(newest_meta(path), root), bytes(4096))
    assert repaired(path) == ([], sound[1])


@pytest.mark.parametrize("offset", [16, 20, 41, 80, 92, 120, 128, 136, 137, 144, 145])
def test_damage_to_the_description_of_the_last_commit_loses_nothing(path, sound, offset):
    flip_byte(path, 4096 * (newest_meta(path).transaction % 2) + offset, 4)
    assert repaired(path) == ([], sound[1])


@pytest.mark.parametrize(
    ("part", "place", "bits"),
    [("headers", 172, 1), ("headers", 174, 2), ("nodes", 800, 16), ("nodes", 805, 1)],
)
def test_a_page_that_a_write_would_garble_is_reported_and_copied(path, sound, part, place, bits):
    """These are the two ends of a page's free room, a value's size, and a node's flags."""
    flip_byte(path, places_in_pages(path)[f"leaves of the tree, {part}"][place], bits)
    with swdb.open(path, readonly=True) as db:
        assert "LMDB's own pages" in db.check()[0]
    lost, kept = repaired(path)
    assert (kept, len(lost) < 2) == ([x for x in sound[1] if x.id not in lost], True)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_a_branch_that_sends_keys_to_the_wrong_leaf_is_reported(path, sound, bits):
    data = (path / "data.mdb").read_bytes()
    places = places_in_pages(path)["branches of the tree, keys"]
    flip_byte(path, [x for x in places if data[x - 9 : x - 7] == b"ii"][3], bits)  # An id's end.
    assert repaired(path) == ([], sound[1])
    with swdb.open(path) as db:
        assert db["docs"].get_many([x.id for x in sound[1]]) == sound[1]


def test_rows_are_found_although_nothing_leads_to_their_pages(path, sound):
    data = (path / "data.mdb").read_bytes()
    pointers = [
        x for x in places_in_pages(path)["large values"] if data[x - 13 : x - 4] == b"row_data."
    ]
    overwrite(path, pointers[0], b"\xff" * 8)
    assert repaired(path) == ([], sound[1])


def test_a_leaf_that_is_gone_takes_only_its_records_and_each_is_named(path, sound):
    chance, most = random.Random(0), 0
    for place in chance.sample(places_in_pages(path)["leaves of the tree, headers"][::16], 6):
        shutil.copy(sound[0] / "data.mdb", path)
        overwrite(path, place, chance.randbytes(4096))
        lost, kept = repaired(path)
        assert kept == [x for x in sound[1] if x.id not in lost]
        most = max(most, len(lost))
    assert 0 < most < 150


def test_a_collection_of_which_only_the_manifest_is_left_has_its_losses_counted(path, sound):
    with lmdb.open(str(path), 1 << 30) as files, files.begin(write=True) as txn:
        for key in [key for key, _ in txn.cursor() if key[:1] == b"C"]:
            txn.delete(key)
    assert repaired(path) == ([None] * len(sound[1]), [])


def test_a_tree_that_leads_to_an_older_copy_of_itself_is_not_believed(tmp_path):
    with swdb.open(tmp_path, durability="off", maintenance="manual") as db:
        docs = db.collection("docs")
        docs.add(range(300), texts=["first"] * 300)
        docs.update(150, text="older")
        older = newest_meta(tmp_path)
        with db.snapshot():
            docs.update(150, text="newer")
    newer = newest_meta(tmp_path)
    assert older.entries == newer.entries
    overwrite(tmp_path, 4096 * (newer.transaction % 2) + 128, older.root.to_bytes(8, "little"))
    assert repaired(tmp_path)[1][150].text == "newer"


def test_a_list_of_free_pages_that_names_a_live_leaf_is_not_believed(path, sound):
    data, meta = (path / "data.mdb").read_bytes(), newest_meta(path)
    with (path / "data.mdb").open("rb") as file:
        free = [x for listed in pages.free_pages(file.fileno(), meta) for x in listed]
    stale = next(x for x in free if b"old" in data[4096 * x :][:4096])
    live = places_in_pages(path)["leaves of the tree, headers"][160] // 4096
    place = data.rindex(stale.to_bytes(8, "little"), 0, 4096 * (meta.free_root + 1))
    overwrite(path, place, live.to_bytes(8, "little"))
    assert repaired(path) == ([], sound[1])


def test_open_handles_go_on_with_the_new_file_but_another_process_is_in_the_way(path, sound):
    flip_byte(path, 4096 * (newest_meta(path).transaction % 2) + 120, 1)  # The count of entries.
    with swdb.open(path, maintenance="manual") as db:
        docs, before = db["docs"], (path / "data.mdb").read_bytes()
        assert "LMDB's own pages" in db.check()[0]
        with running(
            "db = swdb.open(sys.argv[1], readonly=True); print(flush=True); input()", path
        ):
            for repair in (db.repair, lambda: rescue_unopened(str(path))):
                with pytest.raises(swdb.BusyError, match="cannot repair"):
                    repair()
        assert (path / "data.mdb").read_bytes() == before
        assert (db.repair(), db.check(), list(docs.scan())) == ({}, [], sound[1])


def cut_off(path):
    os.truncate(path / "data.mdb", 4096 * newest_meta(path).root)


def put_foreign_data(path):
    (path / "data.mdb").write_bytes(bytes(20_000))


def put_newer_format(path):
    with lmdb.open(str(path), 1 << 30) as files, files.begin(write=True) as txn:
        for key in (b"F0", b"F1"):
            txn.put(key, values.seal(key, b"swdb 3"))
    flip_byte(path, 16, 1)


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [(cut_off, "is cut off"), (put_foreign_data, "nothing of"), (put_newer_format, "format 3")],
)
def test_a_file_that_cannot_be_rescued_is_left_as_it_is(path, spoil, problem):
    spoil(path)
    before = (path / "data.mdb").read_bytes()
    with pytest.raises(swdb.Error, match=problem):
        rescue_unopened(str(path))
    assert ((path / "data.mdb").read_bytes(), (path / "data.new").exists()) == (before, False)
