"""Many open databases, forks, and calls that interrupt a change of map."""

import gc
import itertools
import os
import sys
import threading
from contextlib import ExitStack

import pytest
from processes import python

import swdb
from swdb.storage import map_sizes, maps

OPENING = {f"swdb.storage.{name}" for name in ("environment", "maps", "connection", "lock_file")}
OPENING.add("lmdb._envid")


def map_bytes(db):
    with db._store.read() as reader:
        return reader.map.files.info()["map_size"]


def test_more_databases_can_be_open_than_there_are_descriptors(tmp_path):
    script = """
import resource, threading
resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))
every = [swdb.open(f"{sys.argv[1]}/{n}", durability="off").collection() for n in range(100)]
def visit(first):
    for n, docs in enumerate(every):
        docs.add(first + n, {n: 1.0})
        assert first + n in [hit.id for hit in docs.search({n: 1.0})]
with every[0]._database.snapshot():
    threads = [threading.Thread(target=visit, args=(first,)) for first in (1000, 2000)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert len(every[0]) == 0
if not (child := os.fork()):
    visit(3000)
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
print(all(sorted(docs) == [1000 + n, 2000 + n, 3000 + n] for n, docs in enumerate(every)))
"""
    assert python(script, tmp_path) == "True\n"


def test_a_database_in_steady_use_keeps_its_map_while_others_take_turns(tmp_path, monkeypatch, db):
    monkeypatch.setattr(map_sizes, "most_maps", lambda: 8)
    epochs = set()
    with ExitStack() as stack:
        for number in range(40):
            stack.enter_context(swdb.open(tmp_path / str(number), durability="off"))
            with db._store.read() as reader:
                epochs.add(reader.map.epoch)
        assert len(maps.process.mappers) <= 8
    assert len(epochs) <= 2  # In the first round, every map counts as used.


def test_a_small_container_keeps_fewer_databases_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(map_sizes, "memory_bytes", lambda: 256 << 20)
    monkeypatch.setattr(maps.process, "mappers", type(maps.process.mappers)())
    with ExitStack() as stack:
        for number in range(20):
            stack.enter_context(swdb.open(tmp_path / str(number), durability="off"))
        assert len(maps.process.mappers) == 10


def test_the_sizes_of_5000_maps_leave_address_space_for_the_app(monkeypatch):
    monkeypatch.setattr(map_sizes, "address_space_bytes", lambda: 1 << 47)
    sizes = []
    for number in range(5000):
        choose = map_sizes.size_for_transaction if number % 2 else map_sizes.first_size
        sizes.append(choose(sum(sizes)))
    assert sum(sizes) < 0.8 * 2**47
    assert (min(sizes[:128]), min(sizes)) == (256 << 30, 4 << 30)


def test_a_small_map_becomes_large_for_a_transaction(tmp_path, monkeypatch):
    gc.collect()
    monkeypatch.setattr(maps.process, "mapped_bytes", 0)
    monkeypatch.setattr(map_sizes, "address_space_bytes", lambda: 1 << 28)
    text = os.urandom(1 << 21).hex()
    with ExitStack() as stack:
        every = [
            stack.enter_context(swdb.open(tmp_path / str(n), durability="off")) for n in range(6)
        ]
        assert [map_bytes(db) >> 20 for db in every] == [16, 16, 16, 16, 1, 1]
        with every[-1].transaction():
            every[-1].collection().add(1, texts=text)
        assert every[-1]["default"][1].text == text
    assert maps.process.mapped_bytes == 0


@pytest.mark.parametrize("is_reading", [False, True])
def test_a_fork_is_safe_with_an_lmdb_that_lacks_the_private_key(db, is_reading):
    script = f"""
import contextlib, lmdb._envid as private
key_of = private.__dict__.pop("_file_key")
private.env_keys = lambda path, subdir: (key_of(os.fsdecode(path) + "/data.mdb"),)
db = swdb.open(sys.argv[1])
db["default"].add("parent", {{1: 1.0}})
db["default"].search({{1: 1.0}})
with db.snapshot() if {is_reading} else contextlib.nullcontext():
    if not (child := os.fork()):
        try:
            db["default"].add("child", {{1: 2.0}})
            print(*[hit.id for hit in db["default"].search({{1: 1.0}})], flush=True)
        except swdb.StorageError as error:
            print(error, flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0
    assert "parent" in db["default"]
"""
    db.collection()
    assert ("already open" if is_reading else "child parent") in python(script, db.path)


def test_a_read_that_interrupts_the_wait_for_a_new_map_keeps_the_old_one_open(db):
    db.collection().add(1)
    mapper, reads = db._store._lease.mapper, [db._store.read()]
    epoch = reads[0].map.epoch

    def interrupt():
        reads.append(db._store.read())
        assert reads[0].map is reads[1].map
        reads.pop(0).__exit__(None, None, None)
        return next(turns) < 3

    turns = itertools.count()
    assert not mapper.renew(epoch, interrupt)
    with reads.pop() as reader:
        assert reader.keys(b"")
    assert mapper.renew(epoch, lambda: False)


def test_a_read_inside_a_read_does_not_wait_for_ever_for_a_thread_that_waits_for_both(db, wait_for):
    docs, mapper = db.collection(), db._store._lease.mapper
    with db._store.read() as reader:
        thread = threading.Thread(target=mapper.renew, args=(reader.map.epoch, lambda: True))
        thread.start()
        wait_for(lambda: mapper.map is None)
        assert len(docs) == 0
    thread.join()


# Python drops a Ctrl-C that lands in a finalizer.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("action", ["renew", "open and close"])
@pytest.mark.parametrize("intruder", ["read", "open", "interrupt"])
def test_code_may_interrupt_any_step_of_opening_and_closing(tmp_path, request, action, intruder):
    gc.disable()
    request.addfinalizer(gc.enable)
    path, outcomes = tmp_path / "db", set()

    def connect():
        return swdb.open(path, durability="off", maintenance="manual", timeout=5)

    def intrude(frame, event, argument):
        nonlocal steps
        is_ours = frame.f_globals["__name__"] in OPENING
        if is_ours and event in ("call", "c_return") and (steps := steps - 1) == 0:
            if intruder == "interrupt":
                raise KeyboardInterrupt
            try:
                other = db if intruder == "read" and db else stack.enter_context(connect())
                reads.append(stack.enter_context(other._store.read()))
                outcomes.add("served")
            except swdb.BusyError:
                outcomes.add("busy")

    def renew():
        mapper = db._store._lease.mapper
        mapper.renew(mapper._epoch, lambda: False)
        mapper.connect()

    with connect() as first:
        first.collection().add(1)
    for moment in itertools.count(1):
        with ExitStack() as stack:
            db = stack.enter_context(connect()) if action == "renew" else None
            steps, reads = moment, []
            try:
                sys.setprofile(intrude)
                renew() if db else connect().close()
            except KeyboardInterrupt as error:
                outcomes.add("interrupted")
                stack.callback(id, error)  # It keeps its frames, as at an interactive prompt.
            finally:
                sys.setprofile(None)
            # A read that was begun meanwhile is still open, and on the only map.
            with connect() as again, again._store.read() as reader:
                assert all(x.map is reader.map and x.keys(b"") == reader.keys(b"") for x in reads)
                assert list(again["default"]) == [1]
        if steps > 0:
            break
    assert outcomes == ({"interrupted"} if intruder == "interrupt" else {"served", "busy"})
