import os
import random
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from datetime import date, datetime
from multiprocessing import forkserver
from pathlib import Path

import numpy as np
import pytest
from model import random_vectors

import swdb
import swdb.formats
from swdb.cli.generated import generate

distributed = pytest.importorskip("distributed")

import dask  # noqa: E402
import dask.bag  # noqa: E402

from swdb.integrations.dask import ShardedCollection, ShardUnavailableError, serving  # noqa: E402
from swdb.integrations.dask.layout import Shard, write_membership  # noqa: E402
from swdb.integrations.dask.routing import place_of  # noqa: E402

# Dask leaves the sockets of a killed worker to the collector, and says so.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def fork_server():
    """Imports the large libraries once, instead of in each worker and again after each kill.

    It is a server of its own, because the trials expect the default one to have few imports.
    """
    server = forkserver.ForkServer()
    server.set_forkserver_preload(["distributed", "dask.bag", "dask.dataframe", "pytest"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forkserver, "connect_to_new_process", server.connect_to_new_process)
        patch.setattr(forkserver, "set_forkserver_preload", lambda names: None)
        yield


@pytest.fixture(scope="module")
def client(tmp_path_factory, fork_server):
    settings = {
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
        # A local cluster gives a worker up if it is absent this long after it was first lost.
        "distributed.deploy.lost-worker-timeout": "1h",
        "distributed.worker.multiprocessing-method": "forkserver",
        # An idle cluster otherwise spends a tenth of a core on watching itself.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "2s",
        "distributed.admin.system-monitor.interval": "1h",
        "distributed.worker.memory.monitor-interval": "1h",
    }
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        dask.config.set(settings),
        distributed.LocalCluster(n_workers=3, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def paths(client, tmp_path):
    paths = {worker: tmp_path / f"{worker}.swdb" for worker in range(3)}
    yield paths
    for path in filter(Path.exists, paths.values()):
        with swdb.open(path, readonly=True) as database:
            assert database.check() == []


def stored(paths):
    """By id, the records in the shards' files."""
    records = []
    for path in paths.values():
        with swdb.open(path, readonly=True) as database:
            records += database["default"].scan()
    assert len(records) == len({record.id for record in records})
    return {record.id: record for record in records}


def assert_same_hits(found, expected):
    """Records whose scores are equal may come in either order."""
    assert len(found) == len(expected)
    scores = np.array([hit.score for hit in expected])
    assert np.allclose([hit.score for hit in found], scores, rtol=0, atol=1e-5)
    is_alone = np.isclose(scores[:, None], scores, rtol=1e-6, atol=1e-12).sum(axis=1) == 1
    for place in np.flatnonzero(is_alone[:-1]):
        assert repr(found[place]._replace(score=0)) == repr(expected[place]._replace(score=0))


def address_of(client, name):
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return next((address for address, x in workers.items() if x["name"] == name), None)


def kill_soon(client, name, seconds):
    """Returns a test of whether the worker has come back."""
    address = address_of(client, name)
    pid = client.run(os.getpid, workers=[address])[address]
    threading.Timer(seconds, os.kill, (pid, signal.SIGKILL)).start()
    return lambda: address_of(client, name) not in (None, address)


@pytest.mark.parametrize("settings", [{}, {"idf": True}, {"precision": "float16"}], ids=str)
def test_exact_search_gives_the_hits_of_one_collection(client, paths, db, settings):
    settings = settings | {"build": swdb.BuildParams(buffer_rows=20, wave_rows=100)}
    sharded, single = ShardedCollection(client, paths, **settings), db.collection(**settings)
    chance, queries = random.Random(0), [*random_vectors(99, 12, signed=True), {}, {999: 1.0}]
    for step in range(4):
        ids = [chance.choice([n, str(n)]) for n in chance.choices(range(400), k=300)]
        vectors = random_vectors(step, len(ids), signed=True)
        metadata = [{"lot": chance.randrange(10)} for _ in ids]
        gone = chance.sample(ids, 40)
        for collection in (sharded, single):
            collection.upsert(ids, vectors, metadata=metadata, texts=list(map(repr, ids)))
            if step % 2:
                collection.optimize()
        assert sharded.delete(gone) == single.delete(gone)
        assert sharded.delete(where={"lot": step}) == single.delete(where={"lot": step}) > 0
        assert sharded.get(ids[0]) == single.get(ids[0])
        for where, k in ((None, 10), ({"lot": {"$gt": 7}}, 25), (None, 10**9), ({"lot": -1}, 3)):
            assert sharded.count(where) == single.count(where)
            found, expected = (
                x.search_batch(queries, k, where=where, recall=1.0) for x in (sharded, single)
            )
            for hits, best in zip(found, expected, strict=True):
                assert_same_hits(hits, best)
    assert stored(paths) == {record.id: record for record in single.scan()}
    stats = sharded.stats()
    assert stats["records"] == len(single)
    assert all(shard["records"] > 0.2 * len(single) for shard in stats["shards"].values())
    assert "wave" in {segment["kind"] for segment in stats["segments"]}


def mixed_records(seed, count, signed):
    """The arguments of `add` for records that have either vector, both or none."""
    chance, numbers = random.Random(seed), np.random.default_rng(seed)
    vectors = random_vectors(seed, count, vocabulary=40, terms=4, signed=signed)
    # The first shard's dense vectors are the longest, so that each shard has another scale.
    dense = [numbers.normal(size=6) * (3 - place_of(id, 3)) ** 2 for id in range(count)]
    values = [1, 1.0, True, None, [], [2, 3], [3, 2, 2], 2, [2], {"$x": 1}, float("nan")]
    values += [
        [None],
        [2, [3]],
        date(2024, 1, 1),
        datetime(2024, 1, 1),
        *map(str, range(count // 8)),
    ]
    return {
        "ids": range(count),
        "vectors": [vector if chance.random() < 0.8 else None for vector in vectors],
        "dense": [vector if chance.random() < 0.7 else None for vector in dense],
        "metadata": [{"lot": n % 10, "in": {"doc": chance.choice(values)}} for n in range(count)],
        "texts": list(map(str, range(count))),
    }


def assert_same_searches(sharded, single, queries, dense, **options):
    found, expected = (
        x.search_batch(queries, dense=dense, recall=1.0, **options) for x in (sharded, single)
    )
    assert any(expected), options
    for hits, best in zip(found, expected, strict=True):
        assert_same_hits(hits, best)


@pytest.mark.parametrize("settings", [{"idf": True}, {"metric": "dot"}], ids=str)
def test_hybrid_searches_groups_and_pages_are_those_of_one_collection(client, paths, db, settings):
    signed, settings = "metric" in settings, settings | {"dense": 6}
    sharded, single = ShardedCollection(client, paths, **settings), db.collection(**settings)
    for collection in (sharded, single):
        collection.add(**mixed_records(1, 150, signed))
        collection.delete(range(0, 150, 13))
    # The batch has hybrid queries, one that shares no term, a dense one and a sparse one.
    queries = [*random_vectors(2, 3, vocabulary=40, terms=4, signed=signed), {99: 1}, None, {0: 1}]
    dense = [*np.random.default_rng(2).normal(size=(5, 6)), None]
    groups = {"group_by": "in.doc", "group_size": 3}
    for options in [
        {},
        {"k": 1000, "payload": False},
        {"k": 4, "offset": 7, "where": {"lot": {"$lt": 4}}},
        {"k": 100, "group_by": "in.doc"},
        {"k": 12, "offset": 2, "min_score": 0.3, **groups},
        {"k": 20, "fusion": "rrf"},
        {"alpha": 0},
    ]:
        assert_same_searches(sharded, single, queries, dense, **options)
    for options in [{"alpha": 1}, {"alpha": 0.1}, {"alpha": 0.03, "k": 5, **groups}]:
        assert_same_searches(sharded, single, queries[:5], dense[:5], **options)
    assert_same_searches(sharded, single, None, np.array(dense[:5]), min_score=0.5)
    assert_same_hits(*(x.search(queries[0], dense=dense[0], recall=1) for x in (sharded, single)))


def test_a_record_without_a_dense_vector_gets_the_lowest_score_of_all_shards(client, paths):
    sharded = ShardedCollection(client, paths, dense=2, metric="dot")
    long = next(id for id in range(30) if place_of(id, 3) == 0)
    both, sparse, *_ = (id for id in range(30) if place_of(id, 3) == 1)
    sharded.add([long, both, sparse], [None, {1: 0.9}, {1: 1.0}], dense=[[100, 0], [0, 1], None])
    (hit,) = sharded.search({1: 1.0}, 1, dense=[1, 0], alpha=0.5)
    assert (hit.id, hit.score) == (both, pytest.approx(0.5 * 0.5 + 0.5 * 0.9))


def test_fused_ranks_go_past_the_first_thousand_as_in_one_collection(client, paths, db):
    sharded, single = ShardedCollection(client, paths, dense=6), db.collection(dense=6)
    for collection in (sharded, single):
        collection.add(**mixed_records(3, 1800, signed=False))
    queries, dense = [dict.fromkeys(range(20), 1.0)], np.ones((1, 6))
    for options in [{"k": 600, "offset": 900}, {"k": 8, "group_by": "in.doc", "group_size": 9}]:
        assert_same_searches(sharded, single, queries, dense, fusion="rrf", alpha=0.3137, **options)


def test_updates_counts_and_neighbors_are_those_of_one_collection(client, paths, db):
    sharded, single = ShardedCollection(client, paths, dense=6), db.collection(dense=6)
    for collection in (sharded, single):
        collection.add(**mixed_records(4, 100, signed=False))
        assert collection.update_many([*range(30), "absent"], metadata={"lot": "low"}) == 30
        assert collection.update_many(where={"lot": 7}, metadata={"lot": None}) == 7
    assert sharded.count_by("lot") == single.count_by("lot")
    assert list(sharded.count_by("in.doc").values()) == list(single.count_by("in.doc").values())
    assert sharded.count_by("lot", {"$id": {"$lt": 31}}) == {"low": 30, 0: 1}
    id = next(record.id for record in single.scan() if len(record.vector) > 3)
    options = {"where": {"lot": "low"}, "recall": 1.0, "payload": False}
    assert_same_hits(sharded.neighbors(id, 5, **options), single.neighbors(id, 5, **options))
    with pytest.raises(swdb.NotFoundError, match="absent"):
        sharded.neighbors("absent")
    assert sharded.stats()["dense"] == pytest.approx(single.stats()["dense"])


def test_dense_vectors_are_written_retried_and_refused_like_other_parts(client, paths):
    sharded, dense = ShardedCollection(client, paths, dense=2), [[1.0, n] for n in range(30)]
    sharded.add(range(20), dense=dense[:20])
    records = [sharded.get(3), {"id": 20, "dense": dense[20]}, {"id": 21}]
    sharded.add(dask.bag.from_sequence(records, npartitions=1))
    for last, message in [([1.0], "record 59.*1 values"), ([0, 0], "record 59.*zeros")]:
        with pytest.raises(swdb.InputError, match=message):
            sharded.add(range(30, 60), dense=[*dense[:29], last])
    for misplaced in (np.ones((2, 2)), [np.ones(2)] * 2):
        with pytest.raises(swdb.InputError, match="pass them as dense="):
            sharded.add([60, 61], misplaced)
    with pytest.raises(swdb.DuplicateIdError, match="record 3 exists and differs"):
        sharded.add(3, dense=[1.0, 4.0])
    for options in [{"alpha": 2}, {"k": -1}, {"offset": 0.5}, {"fusion": "x"}, {"group_size": 2}]:
        with pytest.raises(swdb.InputError):
            sharded.search({1: 1.0}, dense=[1, 1], **options)
    found = {
        id: x.dense if x.dense is None else x.dense.tolist() for id, x in stored(paths).items()
    }
    assert found == dict(enumerate([*dense[:21], None]))


def test_texts_are_scored_with_the_idf_of_all_shards(client, paths, db):
    texts = [f"the {'rare' if n == 7 else 'usual'} tide {'wave ' * n}" for n in range(30)]
    sharded, single = (
        ShardedCollection(client, paths, encoder="bm25"),
        db.collection(encoder="bm25"),
    )
    for collection in (sharded, single):
        collection.add(range(30), [{"own": 0.1}, *[None] * 29], texts=texts)
    assert sharded.get(0) == single.get(0)
    for query in ("rare waves", "usual tides"):
        found, expected = sharded.search(query, 30), single.search(query, 30)
        assert {x.id: x.score for x in found} == pytest.approx({x.id: x.score for x in expected})


def test_matrices_and_search_options_reach_the_shards(client, paths):
    docs, queries = generate(600, 30, seed=1)
    sharded = ShardedCollection(client, paths)
    sharded.add(np.arange(600), docs, texts=["text"] * 600)
    shares = []
    sharded.optimize(progress=shares.append)
    assert shares[-1] == 1
    found = sharded.search_batch(queries, 5, params=swdb.SearchParams(), payload=False, threads=1)
    best = np.sort((queries @ docs.T).toarray())[:, ::-1][:, :5]
    assert np.array([[hit.score for hit in hits] for hits in found]) == pytest.approx(best, 1e-5)
    assert found[0][0].text is None
    assert sharded.search(queries[[0]], 0) == []
    assert sharded.search_batch(iter([])) == []
    assert sharded.search({1: 1.0}.items()) == sharded.search({1: 1.0})


def test_an_id_keeps_its_shard():
    ids = (0, 1, -1, 2**70, "", "1", "tide", "\ud800é")
    assert [place_of(id, 1000) for id in ids] == [452, 726, 281, 696, 619, 849, 505, 394]


@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_adding_again_finishes_the_job(client, paths, precision):
    sharded, vectors = ShardedCollection(client, paths, precision=precision), random_vectors(0, 60)
    metadata = [{"x": float("nan"), "at": datetime(2020, 1, 1)}] * 60
    sharded.add(range(20), vectors[:20], metadata=metadata[:20])
    sharded.add(range(60), vectors, metadata=[dict(reversed(x.items())) for x in metadata])
    before = repr(stored(paths))
    with pytest.raises(swdb.DuplicateIdError, match=r"shard '.*record 3 exists and differs"):
        sharded.add([3, *range(60, 90)], vectors[4:35], metadata=metadata[:31])
    assert sharded.count() == 60
    assert repr(stored(paths)) == before


def test_bad_input_reaches_no_shard(client, paths):
    sharded, good = ShardedCollection(client, paths), [{1: 1.0}] * 30
    sharded.add("first", {1: 1.0})
    for arguments, message in [
        ({"vectors": [*good[1:], {1: float("nan")}]}, "record 29.*NaN"),
        ({"vectors": good[1:]}, "30 ids, but 29 vectors"),
        ({"vectors": [{"tide": 1.0}] * 30}, "record 0.*int terms"),
        ({"metadata": [*[{}] * 29, {"x": object()}]}, "record 29"),
        ({"ids": [*range(29), 5]}, "record 5 is given twice"),
    ]:
        with pytest.raises(swdb.InputError, match=message):
            sharded.add(**{"ids": range(30)} | arguments)
    for call in (
        sharded.delete,
        lambda: sharded.get(1.5),
        lambda: sharded.search(None),
        lambda: sharded.delete([], where={"x": {"$near": 1}}),
        lambda: sharded.add(dask.delayed(list)()),
        lambda: sharded.search({1: 1.0}, -1),
        lambda: sharded.search({1: 1.0}, recall=0.9, params=swdb.SearchParams()),
        lambda: sharded.search(threading.Lock()),
        lambda: sharded.count({"x": {"$near": 1}}),
        lambda: sharded.add(dask.bag.from_sequence([1]), good),
        lambda: ShardedCollection(client, {}),
        lambda: ShardedCollection(client, list(paths)),
        lambda: ShardedCollection(None, paths),
        lambda: ShardedCollection(client, paths, precision="float16"),
    ):
        with pytest.raises(swdb.InputError):
            call()
    assert list(stored(paths)) == ["first"]
    sharded.close()
    with pytest.raises(swdb.ClosedError):
        sharded.count()


def test_a_wrong_or_changed_mapping_is_refused(client, paths, tmp_path):
    with ShardedCollection(client, paths) as sharded:
        sharded.add(range(30), random_vectors(0, 30))
    others = {worker: tmp_path / f"other-{worker}" for worker in paths}
    ShardedCollection(client, others)
    with swdb.open(tmp_path / "plain") as database:
        database.collection().add(1, {1: 1.0})
    for mapping, message in [
        (paths | {0: paths[1], 1: paths[0]}, "holds the shard of '1'"),
        ({0: paths[0], 1: paths[1]}, "a mapping cannot change"),
        (paths | {2: tmp_path / "typo"}, "typo.*holds no shard"),
        (paths | {2: others[2]}, "another sharded collection"),
        (paths | {2: tmp_path / "plain"}, "is not a shard"),
    ]:
        with pytest.raises(swdb.InputError, match=message):
            ShardedCollection(client, mapping)
    assert not (tmp_path / "typo").exists()
    assert ShardedCollection(client, dict(reversed(paths.items()))).count() == 30


def test_a_first_mapping_that_fails_can_be_corrected(client, paths):
    with pytest.raises(swdb.InputError, match="holds the shard of"):
        ShardedCollection(client, paths | {2: paths[1]}, encoder="bm25")
    with pytest.raises(ShardUnavailableError, match="shard 'absent'"):
        ShardedCollection(client, paths | {"absent": "nowhere"})
    assert ShardedCollection(client, paths).stats()["settings"]["encoder"] is None


def test_a_shard_that_is_restored_from_a_backup_is_opened_anew(client, paths, tmp_path):
    sharded = ShardedCollection(client, paths)
    sharded.add(range(30))
    with swdb.open(paths[0]) as database:
        database.backup(tmp_path / "backup")
    shutil.rmtree(paths[0])
    with pytest.raises(swdb.InputError, match="holds no shard"):
        sharded.count()
    (tmp_path / "backup").rename(paths[0])
    sharded.add(range(30, 60))
    assert stored(paths).keys() == set(range(60))


def repair(path, backup):
    data = (path / "data.mdb").read_bytes()
    with open(path / "data.mdb", "r+b") as file:
        for found in re.finditer(b"DAMAGE", data):
            file.seek(found.start())
            file.write(b"X")
    with swdb.open(path) as database:
        assert database.repair() == {"default": ["lost"]}


def replace_the_folder(path, backup):
    shutil.rmtree(path)
    shutil.copytree(backup, path)


def replace_the_data_file(path, backup):
    (backup / "data.mdb").replace(path / "data.mdb")


@pytest.mark.parametrize("mend", [repair, replace_the_folder, replace_the_data_file])
def test_a_mended_shard_serves_again(client, paths, tmp_path, mend):
    sharded, path = ShardedCollection(client, paths), paths[place_of("lost", 3)]
    sharded.add(range(30), random_vectors(0, 30))
    with swdb.open(path) as database:
        database.backup(tmp_path / "backup")
    sharded.add("lost", texts="DAMAGE")
    assert sharded.count() == 31
    mend(path, tmp_path / "backup")
    assert sharded.count() == ShardedCollection(client, paths).count() == 30
    sharded.add(range(30, 60))
    assert stored(paths).keys() == set(range(60))


def test_a_shard_that_was_made_anew_for_another_collection_is_refused(client, paths):
    old = ShardedCollection(client, paths)
    old.add(range(30))
    for path in paths.values():
        with swdb.open(path) as database:
            for name in database.collections():
                database.drop(name)
    new = ShardedCollection(client, paths)
    with pytest.raises(swdb.InputError, match="another sharded collection"):
        old.add(range(30, 60))
    assert new.count() == 0


def test_a_shard_that_is_restored_empty_gets_the_others_kind_of_terms(client, paths, tmp_path):
    sharded = ShardedCollection(client, paths)
    with swdb.open(paths[0]) as database:
        database.backup(tmp_path / "backup")
    sharded.add(range(30), random_vectors(0, 30))
    replace_the_folder(paths[0], tmp_path / "backup")
    id = next(id for id in range(30) if place_of(id, 3) == 0)
    with pytest.raises(swdb.InputError, match="has int terms"):
        ShardedCollection(client, paths).add(id, {"tide": 1.0})


def test_everyday_values_are_stored_as_by_one_collection(client, paths, db):
    pandas, ids = pytest.importorskip("pandas"), [uuid.UUID(int=n) for n in range(12)]
    fields = {"owner": ids[0], "day": date(2024, 1, 2), "no": pandas.NA, "tags": np.array([1, 2])}
    sharded, single = (
        ShardedCollection(client, paths, encoder="bm25"),
        db.collection(encoder="bm25"),
    )
    for collection in (sharded, single):
        collection.add(ids[0], metadata=fields)
        texts = pandas.Series(["tide", None, *["wave"] * 9])
        collection.add(pandas.Series(ids[1:]), [pandas.NA] * 11, texts=texts)
        assert collection.delete(ids[3]) == collection.delete([str(ids[4])]) == 1
        assert collection.count({"owner": ids[0], "day": {"$gt": date(2024, 1, 1)}}) == 1
    sharded.add(dask.bag.from_sequence([{"id": ids[0], "metadata": fields, "text": pandas.NA}]))
    assert stored(paths) == {record.id: record for record in single.scan()}
    assert (
        [sharded.get(x) for x in ids] == [sharded.get(str(x)) for x in ids] == single.get_many(ids)
    )


def test_all_shards_stop_at_a_bad_partition(client, paths):
    sharded = ShardedCollection(client, paths)
    records = [{"id": 0, "vector": {1: 1.0}}, {"id": 1, "vector": {"tide": 1.0}}, {"id": 2}]
    assert place_of(0, 3) != place_of(1, 3)
    with pytest.raises(swdb.InputError, match=r"partition 1: record 1.*int terms.*before it are"):
        sharded.add(dask.bag.from_sequence(records, npartitions=3))
    assert list(stored(paths)) == [0]
    assert [hit.id for hit in sharded.search({1: 1.0})] == [0]


def test_what_is_left_of_an_interrupted_write_undoes_no_later_one(client, paths, tmp_path):
    def held_up(chunk, collection):
        if chunk.texts == ["first"]:
            os.kill(parent, signal.SIGINT)
            while not (tmp_path / "go").exists():
                time.sleep(0.01)
        (tmp_path / chunk.texts[0]).touch()
        serving.upsert(chunk, collection)

    sharded, parent = ShardedCollection(client, paths), os.getpid()
    chunks = [swdb.formats.Chunk.of(1, texts=text) for text in ("first", "old")]
    with pytest.raises(KeyboardInterrupt):
        sharded._put(held_up, dask.bag.from_sequence(chunks, npartitions=1), None, None, None)
    assert sharded.count() == 0
    threading.Timer(0.2, (tmp_path / "go").touch).start()
    sharded.upsert(1, texts="new")
    time.sleep(0.2)
    assert sharded.get(1).text == "new"
    assert not (tmp_path / "old").exists()


def test_partitions_are_read_on_the_workers_and_stored_in_order(client, paths, tmp_path):
    def record(n):
        return {"id": n % 50, "vector": {n: 1.0}, "metadata": {"pid": os.getpid()}}

    sharded = ShardedCollection(client, paths)
    sharded.upsert(dask.bag.range(200, npartitions=7).map(record))
    records = stored(paths)
    assert {id: x.vector for id, x in records.items()} == {n: {150 + n: 1.0} for n in range(50)}
    assert os.getpid() not in {x.metadata["pid"] for x in records.values()}

    with open(tmp_path / "all.jsonl", "w") as file:
        swdb.formats.write(records.values(), file)
    copy = ShardedCollection(client, paths, "copy")
    copy.add(dask.bag.from_sequence([tmp_path / "all.jsonl"]).map(swdb.formats.read).flatten())
    copy.add(dask.bag.from_sequence(records.values(), npartitions=2))
    assert copy.count() == 50
    assert copy.get(7) == records[7]
    with pytest.raises(swdb.DuplicateIdError, match="record 7 exists and differs"):
        copy.add(dask.bag.from_sequence([{"id": 7}]))
    with pytest.raises(swdb.InputError, match="vektor"):
        copy.add(dask.bag.from_sequence([{"id": 7, "vektor": {}}]))


def test_a_data_frame_is_ingested(client, paths):
    pandas, frames = pytest.importorskip("pandas"), pytest.importorskip("dask.dataframe")
    table = pandas.DataFrame({"id": range(9), "text": [None, *["tide", "wave"] * 4]})
    sharded = ShardedCollection(client, paths, encoder="bm25")
    sharded.add(frames.from_pandas(table, npartitions=3))
    assert sharded.get(0) == (0, {}, None, None)
    assert sorted(hit.id for hit in sharded.search("tides")) == [1, 3, 5, 7]

    table = pandas.DataFrame({"id": ["a"], "vector": [{"tide": 1.0}]})
    table["metadata"] = [{"tags": np.array(["x"], object)}]
    with pytest.raises(swdb.InputError, match="convert-string"):
        sharded.add(frames.from_pandas(table))
    with dask.config.set({"dataframe.convert-string": False}):
        sharded.add(frames.from_pandas(table))
    assert sharded.get("a") == ("a", {"tide": 1.0}, {"tags": ["x"]}, None)
    with pytest.raises(swdb.InputError, match="partition 0: row 1 has no id"):
        sharded.add(frames.from_pandas(pandas.DataFrame({"id": [10, None]})))


def test_a_call_whose_worker_dies_fails_promptly_and_names_the_shard(client, paths, wait_for):
    sharded = ShardedCollection(client, paths)
    with swdb.open(paths[1]) as database, database.transaction():
        database["default"].add("blocker")
        is_back = kill_soon(client, 1, 0.5)
        with pytest.raises(ShardUnavailableError, match=f"shard '1' .{re.escape(str(paths[1]))}"):
            sharded.add(range(30))
        database["default"].delete("blocker")
    wait_for(is_back)
    sharded.add(range(30))
    assert sharded.count() == 30


def test_killed_workers_lose_no_acknowledged_write(client, paths, wait_for):
    sharded, vectors = ShardedCollection(client, paths), random_vectors(0, 50)
    chance, acknowledged = random.Random(0), 0
    for victim in (0, 2, 0):
        is_back, has_failed = kill_soon(client, victim, chance.uniform(0.05, 0.3)), False
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            try:
                sharded.add(range(acknowledged, acknowledged + 50), vectors)
            except ShardUnavailableError:
                has_failed = True
                assert set(range(acknowledged)) <= stored(paths).keys()
                wait_for(is_back)
            else:
                acknowledged += 50
                if has_failed:
                    break
        assert has_failed
    assert {id: x.vector for id, x in stored(paths).items()} == {
        n: vectors[n % 50] for n in range(acknowledged)
    }
    assert sharded.search(vectors[0], 1)[0].score >= sum(x * x for x in vectors[0].values()) - 1e-5


def test_the_example_runs(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/dask.md").read_text()
    (tmp_path / "example.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD", "forkserver")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"note-7" in done.stdout


def test_a_shard_under_the_home_directory_follows_a_restored_backup(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    shard = Shard(("0",), 0, "~/shard", "default", "layout")
    write_membership({}, shard.layout, shard)
    serving.use(lambda records: records.database.backup("~/copy"), shard)
    serving.use(lambda records: records.add(1), shard)
    (tmp_path / "shard").rename(tmp_path / "old")
    (tmp_path / "copy").rename(tmp_path / "shard")
    assert serving.use(len, shard) == 0
    serving.release(shard)
