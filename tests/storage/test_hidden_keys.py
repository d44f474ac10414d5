"""Damage to LMDB's tree must not make a key seem missing, and a sound tree must raise no alarm."""

import faulthandler
import os
import random
import shutil
from contextlib import suppress

import pytest

import swdb
from swdb.storage import pages
from tools.trials.damage import flip_byte, places_in_pages

RIGHT, ERROR, WRONG = range(3)
IDS = list(range(0, 1200, 2))
NAMES = ["docs", *(f"tenant {i}" for i in range(30))]
ROLES = [
    f"{kind} of the tree, {part}"
    for kind in ("branches", "leaves")
    for part in ("headers", "offsets", "nodes", "keys")
]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound")
    with swdb.open(durability="off", maintenance="manual") as db:
        for name in NAMES:
            db.collection(name)
        db["docs"].add(IDS, [{id: 1.0} for id in IDS])
        db.backup(path)
    return path


def answers(path):
    """Tells of each read that does not raise whether it is right."""
    calls = [
        lambda db: all(name in db for name in NAMES),
        lambda db: None not in db["docs"].get_many(IDS),
        lambda db: len(db["docs"].search(dict.fromkeys(IDS, 1.0), len(IDS))) == len(IDS),
        lambda db: db.collections() == sorted(NAMES),
    ]
    found = []
    with suppress(swdb.CorruptionError), swdb.open(path, readonly=True) as db:
        for call in calls:
            with suppress(swdb.CorruptionError):
                found.append(call(db))
    return found


def outcome_in_child(path):
    """Some damage makes LMDB itself end the process."""
    if not (child := os.fork()):
        try:
            faulthandler.disable()
            found = answers(path)
            os._exit(WRONG if False in found else RIGHT if len(found) == 4 else ERROR)
        finally:
            os._exit(WRONG)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("role", ROLES)
def test_a_flipped_byte_hides_no_id_term_or_collection(sound, tmp_path, role):
    path, chance, outcomes = shutil.copytree(sound, tmp_path / "db"), random.Random(role), set()
    for place in chance.choices(places_in_pages(path)[role], k=25):
        flip_byte(path, place, bits := 1 << chance.randrange(8))
        outcomes.add(outcome_in_child(path))
        flip_byte(path, place, bits)
    assert outcomes & {WRONG, ERROR} == {ERROR}


def test_a_branch_that_leads_to_a_leaf_from_before_a_split_hides_nothing(tmp_path):
    with swdb.open(tmp_path, durability="off") as db:
        docs = db.collection("docs")
        docs.add(IDS[:200])
        with db.snapshot():  # This keeps the old leaves from being used again.
            docs.add(IDS[200:])
    data = (tmp_path / "data.mdb").read_bytes()
    old, last = (b"ii" + id.to_bytes(8) for id in (IDS[199], IDS[500]))
    stale, live = data.index(old) // 4096, data.rindex(last) // 4096
    nodes = places_in_pages(tmp_path)["branches of the tree, nodes"][::8]
    flip_byte(tmp_path, next(x for x in nodes if data[x] == live), stale ^ live)
    with swdb.open(tmp_path) as db, pytest.raises(swdb.CorruptionError):
        db["docs"].get(IDS[500])


@pytest.mark.parametrize("bits", [1, 2, 16])
def test_a_collection_whose_key_has_left_the_range_of_manifests_is_missed(sound, tmp_path, bits):
    path = shutil.copytree(sound, tmp_path / "db")
    data = (path / "data.mdb").read_bytes()
    flip_byte(path, data.index(b"Msdocs" if bits == 1 else b"Mstenant 9"), bits)
    with swdb.open(path, readonly=True) as db, pytest.raises(swdb.CorruptionError):
        db.collections()


def test_a_write_does_not_store_a_hidden_id_again_even_in_a_tree_of_one_page(tmp_path):
    with swdb.open(durability="off") as db:
        db.collection().add("the id")
        db.backup(tmp_path)
    flip_byte(tmp_path, (tmp_path / "data.mdb").read_bytes().index(b"isthe id") + 7, 1)
    with swdb.open(tmp_path) as db, pytest.raises(swdb.CorruptionError, match="at 'the id'"):
        db["default"].upsert("the id")


@pytest.mark.parametrize(("page", "bits"), [(0, 1), (0, 2), (0, 128), (1, 1), (1, 4)])
def test_a_wrong_number_of_a_commit_does_not_take_the_database_back(tmp_path, page, bits):
    with swdb.open(tmp_path, durability="off") as db:
        for i in range(7):  # The pages then have the commits 8 and 9.
            db.collection().add(i)
    flip_byte(tmp_path, 4096 * page + 144, bits)
    with pytest.raises(swdb.CorruptionError, match="is damaged"):
        swdb.open(tmp_path)


def test_commits_between_the_reads_of_the_first_two_pages_are_no_damage(db, monkeypatch):
    def read_and_commit(*arguments):
        found = pread(*arguments)
        for _ in range(3):
            docs.upsert(1)
        return found

    docs, pread = db.collection(), os.pread
    docs.upsert(1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "pread", read_and_commit)
        assert pages.flaw_at_opening(f"{db.path}/data.mdb") is None


def test_a_key_that_starts_a_longer_one_is_missed_without_a_read_past_the_file(tmp_path):
    """LMDB may count pages at the end of the file that it has never written."""
    with swdb.open(tmp_path, durability="off") as db:
        db._store.write(lambda writer: writer.put(b"Mslong\xff\xff", bytes(3000)))
        with (tmp_path / "data.mdb").open("r+b", buffering=0) as file:
            meta = pages.latest(pages.metas(file.fileno()))
            file.seek(4096 * (meta.transaction % 2) + 136)
            file.write((meta.last_page + 9).to_bytes(8, "little"))
        assert "long" not in db


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_tree_confirms_every_missing_key(db, seed):
    chance, stored = random.Random(seed), set()

    def key():
        return b"K" + chance.randbytes(chance.choice([1, 2, 2, 200]))

    def churn(writer):
        for x in chance.sample(sorted(stored), len(stored) * chance.randrange(4) // 4):
            writer.delete(x)
            stored.remove(x)
        for x in [key() for _ in range(600)]:
            writer.put(x, bytes(chance.choice([0, 7, 7, 900, 5000])))
            stored.add(x)
        assert all((writer.get(x) is None) != (x in stored) for x in [key() for _ in range(300)])

    for _ in range(8):
        with db._store.read() as older:
            db._store.write(churn)
            older.numbers([key() for _ in range(300)], 0)
    db._store.write(lambda writer: writer.delete_all(b"K"))
