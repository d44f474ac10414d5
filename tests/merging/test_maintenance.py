import os
import random
import threading
import time

import pytest
from model import assert_exact, filled, kinds_of, random_vectors, scores

import swdb
from swdb.merging import merge
from swdb.merging.maintenance import Maintenance
from swdb.storage import manifest

BUILD = swdb.BuildParams(wave_rows=500, buffer_rows=20)


def is_idle(docs):
    status = docs.stats()["maintenance"]
    return not status["running"] and not status["pending"]


@pytest.fixture
def live(db):
    """The same database, with background maintenance."""
    with swdb.open(db.path, durability="off") as other:
        yield other


@pytest.fixture
def held_merge(monkeypatch):
    """Stops merges between copying their rows and building, until `go` is set."""
    started, go, build = threading.Event(), threading.Event(), merge.build

    def held(rows, inputs, work):
        started.set()
        while not go.wait(0.005):
            work.advance(0)
        return build(rows, inputs, work)

    monkeypatch.setattr(merge, "build", held)
    return started, go


def test_a_stream_of_writes_ends_in_few_segments_without_optimize(live, wait_for):
    docs, vectors = live.collection(build=BUILD), random_vectors(1, 3000)
    for first in range(0, 3000, 30):
        docs.add(range(first, first + 30), vectors[first : first + 30])
    wait_for(lambda: is_idle(docs))
    assert len(kinds_of(docs)) <= 3
    assert "wave" in kinds_of(docs)
    docs.delete(range(1000))
    wait_for(lambda: docs.stats()["deleted"] == 0)
    assert list(docs) == list(range(1000, 3000))


def test_manual_maintenance_merges_only_in_optimize(db):
    docs, shares = db.collection(build=BUILD), []
    for first in range(0, 600, 30):
        docs.add(range(first, first + 30), random_vectors(first, 30))
    assert kinds_of(docs) == ["flat"] * 20
    docs.optimize(progress=shares.append)
    assert kinds_of(docs) == ["wave"]
    assert shares == sorted(shares)
    assert (shares[0] < 0.1, shares[-1]) == (True, 1)


@pytest.mark.parametrize("delete", [range(0, 600, 3), range(1200)])
def test_writes_in_the_middle_of_a_merge_are_kept(live, held_merge, wait_for, delete):
    started, go = held_merge
    docs = live.collection(build=BUILD)
    docs.add(range(1000), random_vectors(1, 1000))
    assert started.wait(60)
    docs.upsert(range(500, 1100), random_vectors(2, 600))
    docs.delete(delete)
    wanted = list(docs.scan())
    go.set()
    wait_for(lambda: is_idle(docs))
    assert list(docs.scan()) == wanted
    for query in random_vectors(3, 5):
        assert_exact(docs.search(query, recall=1.0), scores(wanted, query), 10)


def test_writers_keep_segments_few_while_a_long_merge_runs(live, held_merge):
    docs = live.collection(build=BUILD)
    docs.add(range(1000), random_vectors(1, 1000))
    assert held_merge[0].wait(60)
    for first in range(1000, 4000, 25):
        docs.add(range(first, first + 25))
    assert len(kinds_of(docs)) < 20


def test_a_merge_that_close_abandons_is_taken_up_by_the_next_handle(db, held_merge, wait_for):
    started, go = held_merge
    with swdb.open(db.path) as first:
        first.collection(build=BUILD).add(range(1000), random_vectors(1, 1000))
        assert started.wait(60)
    assert kinds_of(db["default"]) == ["flat"]
    go.set()
    with swdb.open(db.path) as second:
        wait_for(lambda: second["default"].stats()["bytes"]["graph"])


def test_dropping_a_collection_in_the_middle_of_its_merge_is_clean(live, held_merge, wait_for):
    started, go = held_merge
    live.collection(build=BUILD).add(range(9000), random_vectors(1, 9000))
    assert started.wait(60)
    live.drop("default")
    docs = live.collection()
    go.set()
    wait_for(lambda: not live._maintenance.is_awake)
    assert docs.stats()["segments"] == []


def test_optimize_in_a_transaction_overtakes_a_background_merge(live, held_merge, wait_for):
    started, go = held_merge
    docs = live.collection(build=BUILD)
    docs.add(range(1000), random_vectors(1, 1000))
    assert started.wait(60)
    with live.transaction():
        docs.optimize()
        go.set()
    wait_for(lambda: is_idle(docs))
    assert (kinds_of(docs), len(docs)) == (["wave"], 1000)


def test_a_failed_merge_is_reported_and_tried_again(live, monkeypatch, wait_for, caplog):
    def fail(*arguments):
        raise MemoryError("no room")

    docs = live.collection(build=BUILD)
    with monkeypatch.context() as patch:
        patch.setattr(merge, "build", fail)
        docs.add(range(1000), random_vectors(1, 1000))
        wait_for(lambda: "no room" in caplog.text)
        assert docs.stats()["maintenance"]["error"] == "MemoryError: no room"
    wait_for(lambda: kinds_of(docs) == ["wave"] and not docs.stats()["maintenance"]["error"])


@pytest.mark.parametrize("share", [0, 0.3, 0.6, 0.9])
def test_an_interrupted_optimize_changes_nothing(db, share):
    def interrupt(done):
        if done >= share:
            raise KeyboardInterrupt

    docs = db.collection(build=BUILD)
    docs.add(range(9000), random_vectors(1, 9000))
    before = docs.stats()
    with pytest.raises(KeyboardInterrupt):
        docs.optimize(progress=interrupt)
    assert docs.stats() == before


def test_ctrl_c_as_the_thread_starts_is_not_lost_and_close_still_ends_it(
    db, monkeypatch, assert_interrupted
):
    def round_(maintenance):
        at_work.append(maintenance)
        time.sleep(0.002)
        at_work.remove(maintenance)
        return 0.0

    at_work, chance = [], random.Random(0)
    monkeypatch.setattr(Maintenance, "_round", round_)
    for _ in range(500):
        with swdb.open(db.path, durability="off") as other:
            assert_interrupted(other._maintenance._wake, chance.uniform(0.00001, 0.0003))
        assert at_work == []


def test_the_file_levels_off_when_every_record_is_replaced_again_and_again(db):
    vectors, sizes = random_vectors(1, 4000, terms=40), []
    docs = filled(db, "wave", range(4000), vectors)
    for _ in range(12):
        docs.upsert(range(4000), vectors)
        docs.optimize()
        sizes.append(os.path.getsize(os.path.join(db.path, "data.mdb")))
    assert sizes[-1] < 6 * sum(docs.stats()["bytes"].values())


def test_optimize_takes_up_an_abandoned_merge_of_rows_that_are_all_gone(db):
    with swdb.open(db.path, maintenance="manual") as other:
        docs = other.collection(build=BUILD)
        docs.add(range(600), random_vectors(1, 600))
        with pytest.raises(swdb.ClosedError):
            docs.optimize(progress=lambda share: other.close())
    db["default"].delete(where={})
    db["default"].optimize()
    assert kinds_of(db["default"]) == []


def test_the_next_merge_frees_the_chunks_that_an_abandoned_one_staged(db, corpus, monkeypatch):
    def stored_keys():
        with db._store.read() as reader:
            return {key for key, _ in reader.unverified(b"")}

    def stage_and_close(*arguments):
        stage(*arguments)
        other.close()

    db.collection(build=BUILD).add(range(2000), corpus[0][:2000])
    before, stage = stored_keys(), merge.Merging._stage
    with swdb.open(db.path, maintenance="manual") as other, monkeypatch.context() as patch:
        patch.setattr(merge.Merging, "_stage", stage_and_close)
        with pytest.raises(swdb.ClosedError):
            other["default"].optimize()
    staged = stored_keys() - before
    db["default"].optimize()
    assert staged
    assert not staged & stored_keys()


def test_optimize_gives_up_on_a_merge_that_waits_for_a_writer(live, held_merge):
    started, go = held_merge
    live.collection(build=BUILD).add(range(1000), random_vectors(1, 1000))
    assert started.wait(60)
    with live.transaction(), swdb.open(live.path, timeout=0.05, maintenance="manual") as other:
        go.set()
        with pytest.raises(swdb.BusyError):
            other["default"].optimize()


def test_a_burst_is_searchable_at_once_and_indexed_afterwards(live, monkeypatch, wait_for):
    docs, vectors = live.collection(build=BUILD), random_vectors(1, 2000)
    with monkeypatch.context() as patch:
        patch.setattr(live._maintenance, "is_burst", lambda number, rows=0: True)
        for first in range(0, 2000, 200):
            docs.add(range(first, first + 200), vectors[first : first + 200])
        assert kinds_of(docs) == ["buffer"] * 10
        assert_exact(docs.search(vectors[-1]), scores(docs.scan(), vectors[-1]), 10)
    wait_for(lambda: kinds_of(docs) == ["wave"])


def test_optimize_leaves_the_merge_of_another_collection_alone(
    live, held_merge, monkeypatch, wait_for
):
    started, go = held_merge
    builds, held = [], merge.build
    monkeypatch.setattr(merge, "build", lambda *given: builds.append(1) or held(*given))
    idle, docs = live.collection("idle"), live.collection(build=BUILD)
    docs.add(range(1000), random_vectors(1, 1000))
    assert started.wait(60)
    idle.optimize()
    assert docs.stats()["maintenance"]["running"]
    go.set()
    wait_for(lambda: is_idle(docs))
    assert (kinds_of(docs), builds) == (["wave"], [1])


def test_a_small_merge_overtakes_a_long_one_even_if_another_handle_asks_for_it(
    db, live, monkeypatch, wait_for
):
    def hold_the_large(rows, inputs, work):
        while rows.head.rows > 1000 and not go.wait(0.005):
            work.advance(0)
        return build(rows, inputs, work)

    go, build = threading.Event(), merge.build
    monkeypatch.setattr(merge, "build", hold_the_large)
    large, small = live.collection("large", build=BUILD), db.collection("small", build=BUILD)
    large.add(range(6000), random_vectors(1, 6000))
    wait_for(lambda: large.stats()["maintenance"]["running"])
    small.add(range(600), random_vectors(2, 600))
    wait_for(lambda: kinds_of(small) == ["wave"])
    assert kinds_of(large) == ["flat"]
    go.set()
    wait_for(lambda: kinds_of(large) == ["wave"])


def test_optimize_inside_its_own_progress_is_refused_and_does_not_hang(db):
    docs = db.collection(build=BUILD)
    docs.add(range(600), random_vectors(1, 600))
    with pytest.raises(swdb.BusyError, match="interrupted a merge"):
        docs.optimize(progress=lambda share: docs.optimize())
    docs.optimize()
    assert kinds_of(docs) == ["wave"]


def test_maintenance_never_reads_the_manifests_of_idle_collections(db, monkeypatch, wait_for):
    for number in range(20):
        db.collection(f"idle {number}", build=BUILD).add(range(30), random_vectors(number, 30))
    decoded, decode = set(), manifest.decode
    monkeypatch.setattr(manifest, "decode", lambda x: decoded.add(decode(x).name) or decode(x))
    with swdb.open(db.path, durability="off") as live:
        docs = live.collection(build=BUILD)
        docs.add(range(600), random_vectors(1, 600))
        wait_for(lambda: kinds_of(docs) == ["wave"] and not live._maintenance.is_awake)
    assert decoded == {"default"}
