"""Directories and data files that are no sound database, and disks and maps that are full."""

import os
import random
import resource
import signal
import threading

import lmdb
import pytest
from model import filled, random_vectors
from processes import python

import swdb
from swdb.storage import keys, map_sizes, pages
from swdb_native.base import values


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("stored", "error"),
    [
        ({}, swdb.InputError),
        ({b"theirs": b"value"}, swdb.InputError),
        (dict.fromkeys(keys.FORMATS, b"swdb 1"), swdb.CorruptionError),
        ({key: values.seal(key, b"swdb 3") for key in keys.FORMATS}, swdb.VersionError),
    ],
)
def test_another_programs_or_a_newer_database_is_refused_untouched(tmp_path, stored, error):
    with lmdb.open(str(tmp_path), lib_version=0) as files:
        for key, value in stored.items():
            with files.begin(write=True) as txn:
                txn.put(key, value)
    before = contents(tmp_path)
    with pytest.raises(error):
        swdb.open(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("data", [b"", b"\0" * 20_000, b"not a database" * 1000])
def test_an_empty_or_foreign_data_file_is_damage(tmp_path, data):
    (tmp_path / "data.mdb").write_bytes(data)
    with pytest.raises(swdb.CorruptionError, match=r"data\.mdb is"):
        swdb.open(tmp_path)
    assert contents(tmp_path) == {"data.mdb": data}


def test_a_path_need_not_be_utf_8(tmp_path):
    path, copy = (tmp_path / os.fsdecode(name) for name in (b"caf\xe9", b"\xff"))
    with swdb.open(path) as db:
        db.collection().add("a")
        db.backup(copy)
    with swdb.open(copy) as db:
        assert (list(db["default"]), db.check()) == (["a"], [])


def test_a_missing_data_file_is_damage(tmp_path):
    swdb.open(tmp_path).close()
    (tmp_path / "data.mdb").unlink()
    with pytest.raises(swdb.CorruptionError, match="is missing"):
        swdb.open(tmp_path)


def test_a_database_whose_making_was_cut_short_is_made_again(tmp_path):
    (tmp_path / "data.new").write_bytes(b"half")
    with swdb.open(tmp_path) as db:
        assert (db.collections(), db.check()) == ([], [])
    assert "data.new" not in contents(tmp_path)


def test_a_file_that_lacks_only_free_pages_is_not_cut_off(tmp_path):
    chance, file, short = random.Random(0), str(tmp_path / "data.mdb"), 0
    with lmdb.open(str(tmp_path), 1 << 30, sync=False, lib_version=0) as files:
        for _ in range(300):
            with files.begin(write=True) as txn:
                for _ in range(chance.randrange(1, 20)):
                    key = b"%d" % chance.randrange(400)
                    txn.put(key, bytes(chance.choice([10, 1000, 50_000])))
                    if chance.random() < 0.6:
                        txn.delete(key)
            short += os.path.getsize(file) <= files.info()["last_pgno"] * files.stat()["psize"]
            assert pages.flaw_at_opening(file) is None
    assert short


def test_a_full_disk_keeps_the_last_commit_and_works_once_there_is_room(db):
    docs = filled(db, "wave", range(3000), random_vectors(1, 3000, terms=40))
    docs.delete(0)
    more, before = random_vectors(2, 9000, terms=40), docs.search({1: 1.0}, recall=1.0)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(f"{db.path}/data.mdb"), limits[1]))
    try:
        for write in (lambda: docs.upsert(range(9000), more), docs.optimize):
            with pytest.raises(swdb.StorageError, match="full"):
                write()
            assert (len(docs), docs.search({1: 1.0}, recall=1.0), db.check()) == (2999, before, [])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    docs.upsert(range(9000), more)
    docs.optimize()
    assert len(docs) == 9000


@pytest.fixture
def small_map(monkeypatch):
    monkeypatch.setattr(map_sizes, "LARGE_MAP_BYTES", 1 << 18)


def map_bytes(db):
    with db._store.read() as reader:
        return reader.map.files.info()["map_size"]


def test_the_map_grows_under_threads_that_search(small_map, db):
    vectors, done, found = random_vectors(1, 30_000, terms=30), threading.Event(), set()
    docs = filled(db, "wave", ["best"], [{999: 1.0}])

    def search():
        while not done.is_set():
            found.add(docs.search({999: 1000.0, 1: 1.0})[0].id)
        found.add("ended")

    threads = [threading.Thread(target=search) for _ in range(2)]
    for thread in threads:
        thread.start()
    try:
        for end in (3000, 9000, 30_000):
            docs.upsert(range(end), vectors[:end])
            docs.optimize()
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert (found, len(docs)) == ({"best", "ended"}, 30_001)
    assert 1 << 24 <= map_bytes(db) < 1 << 30


def test_the_map_follows_another_process_that_grew_the_file(small_map, db):
    docs = filled(db, "flat", range(3000), random_vectors(1, 3000, terms=40))
    before, size = docs.search({1: 1.0}), map_bytes(db)
    script = "swdb.open(sys.argv[1]).collection('big').add(1, texts=os.urandom(1 << 25).hex())"
    python(script, db.path)
    assert (docs.search({1: 1.0}), len(db["big"][1].text)) == (before, 1 << 26)
    assert map_bytes(db) > size


def test_a_transaction_that_outgrows_the_map_says_so_and_fits_the_next_time(small_map, db):
    docs, text = db.collection(), os.urandom(1 << 18).hex()

    def write():
        with db.transaction():
            docs.add(1, texts=text)

    with pytest.raises(swdb.StorageError, match="outgrown"):
        write()
    assert len(docs) == 0
    write()
    assert docs[1].text == text


def test_a_database_opens_and_grows_under_a_cap_on_address_space(tmp_path):
    script = """
import resource
used = int(open("/proc/self/statm").read().split()[0]) * 4096
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
with swdb.open(sys.argv[1], durability="off") as db:
    docs, text = db.collection(), os.urandom(1 << 20).hex()
    for id in range(150):
        docs.add(id, texts=text)
    print(len(docs), db.check())
"""
    assert python(script, tmp_path) == "150 []\n"


def test_a_handle_does_not_follow_its_path_to_another_file(small_map, tmp_path):
    with swdb.open(tmp_path / "db") as db:
        docs = db.collection()
        db.backup(tmp_path / "copy")
        os.rename(tmp_path / "copy" / "data.mdb", tmp_path / "db" / "data.mdb")
        with pytest.raises(swdb.StorageError, match="replaced"):
            docs.add(1, texts=os.urandom(1 << 20).hex())


def test_a_reader_that_may_not_register_keeps_writers_out(tmp_path, monkeypatch):
    script = """
try: swdb.open(sys.argv[1], timeout=0.1).collection().upsert(1)
except swdb.BusyError: print("busy")
"""
    swdb.open(tmp_path).collection()._database.close()
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    with swdb.open(tmp_path, readonly=True) as db:
        with db.snapshot():
            assert (python(script, tmp_path), len(db["default"])) == ("busy\n", 0)
        assert (python(script, tmp_path), len(db["default"])) == ("", 1)


def test_a_backup_beside_writes_and_merges_is_one_whole_commit(tmp_path):
    done = threading.Event()
    with swdb.open(tmp_path / "db", durability="off") as db:
        docs = db.collection(build=swdb.BuildParams(wave_rows=300))

        def write(round):
            docs.upsert(range(1500), random_vectors(1, 1500, terms=40), texts=[str(round)] * 1500)

        def keep_writing():
            for round in iter(lambda: done.is_set() or random.random(), True):
                write(round)

        write(0)
        writer = threading.Thread(target=keep_writing)
        writer.start()
        try:
            for copy in range(6):
                db.backup(tmp_path / str(copy))
                with swdb.open(tmp_path / str(copy), maintenance="manual") as backup:
                    texts = [record.text for record in backup["default"].scan()]
                    assert (len(texts), len(set(texts)), backup.check()) == (1500, 1, [])
        finally:
            done.set()
            writer.join()


BUSY = """
import random, signal, threading, time
import numpy as np
db = swdb.open(sys.argv[1], durability="off")
docs = db.collection(build=swdb.BuildParams(wave_rows=300))
rows = np.random.default_rng(0).random((2000, 300)) ** 9
rows[rows < 0.2] = 0
docs.upsert(range(2000), rows)
work = [lambda: docs.search_batch(rows[:99]), lambda: docs.upsert(range(700), rows[:700])]
work.append(docs.optimize)

def repeat(call):
    try:
        while True: call()
    except swdb.ClosedError: pass

def start():
    threads = [threading.Thread(target=repeat, args=(call,), daemon=True) for call in work]
    for thread in threads: thread.start()
    time.sleep(0.2 + random.random() / 5)
    return threads
"""
ENDINGS = {
    "exit": "start()",
    "close": "threads = start(); db.close(); [thread.join() for thread in threads]",
    "fork": """
import warnings; warnings.simplefilter("ignore")
start()
for _ in range(4):
    if not (child := os.fork()):
        for call in work: call()
        os._exit(len(docs) != 2000)
    assert os.waitpid(child, 0)[1] == 0
""",
    "interrupt": f"""
signal.signal({signal.SIGALRM.value}, signal.default_int_handler)
dropped = []  # Python drops a Ctrl-C that lands in a finalizer. No other may be lost.
def note_dropped(error):
    dropped.append(error.exc_type)
    sys.__unraisablehook__(error)
sys.unraisablehook = note_dropped
for call in work * 12:
    dropped.clear()
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.001 + random.random() / 20)
        while signal.getitimer(signal.ITIMER_REAL)[0]: call(), docs.upsert(0, rows[0])
        time.sleep(0.1)
        assert KeyboardInterrupt in dropped, "a Ctrl-C was lost"
    except KeyboardInterrupt: pass
docs.optimize()
""",
}


SLOW_IMPORTS = """
import threading, time, warnings
warnings.simplefilter("ignore")
db = swdb.open(sys.argv[1], durability="off", maintenance="manual")
rows = [{(i * j * j + j) % 3000: 1 / (j + 1) for j in range(120)} for i in range(2100)]

def work():
    docs = db.collection(budget=1.7, build=swdb.BuildParams(wave_rows=300))
    docs.add(range(2100), rows, texts=["a text"] * 2100)
    docs.optimize()
    docs.search(rows[0])
    db.collection("texts", encoder="bm25").add(1, texts="waves")

class Finder:
    def find_spec(self, name, *_):
        if name.count(".") <= 1 or name.startswith("swdb."):
            print(name)
            has_begun.set()
            time.sleep(0.02)

has_begun, worker = threading.Event(), threading.Thread(target=work)
sys.meta_path.insert(0, Finder())
worker.start()
locks = sys.modules["_frozen_importlib"]._module_locks
while worker.is_alive():
    if has_begun.wait(0.01):
        has_begun.clear()
        if not (child := os.fork()):
            os._exit(any(lock() and lock().owner for lock in locks.values()))
        assert os.waitpid(child, 0)[1] == 0
"""


def test_a_fork_never_cuts_an_import_short(db):
    assert {"msgspec", "swdb.encoders.bm25"} <= set(python(SLOW_IMPORTS, db.path).split())


@pytest.mark.parametrize("ending", ENDINGS)
def test_searches_writes_and_merges_survive_any_ending(db, ending):
    python(BUSY + ENDINGS[ending], db.path)
    db["default"].optimize()
    assert len(db["default"]) == 2000
