"""Damage that checksums catch, and values that are sealed but wrong, which invariants must."""

import random
import shutil

import lmdb
import msgpack
import numpy as np
import pytest
from model import filled, random_vectors

import swdb
from swdb.storage import keys
from swdb_native.base import memory, values
from swdb_native.rows import rows

ROWS = 4500
QUERY = {0: 1.0, 1: 1.0}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    path = tmp_path_factory.mktemp("sound")
    with swdb.open(path, durability="off", maintenance="manual") as db:
        docs = db.collection("docs", build=swdb.BuildParams(wave_rows=1, knn=64, block_size=1))
        metadata = [{"n": i} for i in range(ROWS)]
        docs.add(
            [f"r{i}" for i in range(ROWS)], random_vectors(1, ROWS, terms=40), metadata=metadata
        )
        docs.optimize()
        docs.delete("r0")
        return path, list(docs.scan())


@pytest.fixture
def path(sound, tmp_path):
    return shutil.copytree(sound[0], tmp_path / "db")


def edit(path, part, change, *, seal=False, count=1):
    """Changes the body of the first values whose keys have this part, after their prefix."""
    with lmdb.open(str(path), 1 << 30) as files, files.begin(write=True) as txn:
        found = [key for key, _ in txn.cursor() if tail_of(key).startswith(part)][:count]
        assert found
        for key in found:
            value = txn.get(key)
            if (body := change(bytearray(value[8:]))) is None:
                txn.delete(key)
            else:
                txn.put(key, values.seal(key, bytes(body)) if seal else value[:8] + body)


def tail_of(key):
    if key[:1] != keys.COLLECTIONS:
        return key
    return key[keys.SEGMENT_BYTES :] if key[9:10] == keys.SEGMENTS else key[9:]


def flip(place):
    def change(body):
        body[place] ^= 1
        return body

    return change


def edit_array(path, name, change):
    """Changes the start of a segment's array, wherever it is stored, and seals it again."""

    def in_head(body):
        fields, arrays = msgpack.unpackb(body)
        if isinstance(arrays[name], bytes):
            change(data := np.frombuffer(arrays[name], np.uint8).copy())
            arrays[name] = data.tobytes()
        else:
            chunked.append(name)
        return msgpack.packb([fields, arrays])

    def in_chunk(body):
        change(np.frombuffer(body, np.uint8)[232:])
        return body

    chunked = []
    edit(path, keys.HEAD, in_head, seal=True)
    if chunked:
        edit(path, keys.CHUNKS + name.encode(), in_chunk, seal=True)


def repaired(path):
    with swdb.open(path, durability="off") as db:
        lost = db.repair()
        assert db.check() == []
        return lost, list(db["docs"].scan())


@pytest.mark.parametrize(
    ("part", "structure"),
    [
        (b"M", "its manifest"),
        (b"h", "a segment's head"),
        (b"l", "a segment's bitmap"),
        (b"arow_data", "a segment's rows"),
        (b"aimpacts", "a segment's impact lists"),
        (b"alists", "a segment's blocks and summaries"),
        (b"agraph", "a segment's graph"),
        (b"t", "the dictionary of terms, at 0"),
        (b"i", "the table of ids, at 'r1'"),
        (b"p", "a record's metadata and text"),
    ],
)
def test_an_error_names_the_collection_and_the_structure(path, part, structure):
    edit(path, part, flip(1))
    problem = f"collection 'docs': damage to {structure}"
    with swdb.open(path) as db:
        with pytest.raises(swdb.CorruptionError, match=problem):
            db["docs"].search(QUERY, params=swdb.SearchParams()) and db["docs"]["r1"]
        (found,) = db.check()
        assert found.startswith(problem)


def test_records_can_be_read_while_their_index_is_damaged(path, sound):
    edit(path, b"agraph", flip(300))
    with swdb.open(path) as db:
        assert list(db["docs"].scan()) == sound[1]
    assert repaired(path) == ({"docs": []}, sound[1])


def test_check_reads_again_what_its_handle_has_verified(path):
    with swdb.open(path) as db:
        assert db["docs"].search(QUERY)
        with db._store.read() as reader:
            key = next(key for key in reader.keys(b"C") if tail_of(key).startswith(b"agraph"))
            start = (path / "data.mdb").read_bytes().index(bytes(reader.raw.get(key)))
        with (path / "data.mdb").open("r+b") as file:
            file.seek(start + 1000)
            file.write(b"damage")
        assert db.check() == ["collection 'docs': damage to a segment's graph"]


def fill(start, end, byte=0xFF):
    return lambda data: data[start:end].fill(byte)


@pytest.mark.parametrize(
    ("array", "change", "problem"),
    [
        ("row_spans", fill(8, 16), "rows are malformed"),
        ("serials", fill(8, 9), "rows are malformed"),
        ("key_spans", fill(0, 8), "its field index"),
        ("key_rows", fill(4, 6, 1), "disagrees with the field index"),
        ("directory", fill(0, 160), "its directory"),
        ("impacts", fill(0, 8), "its impact lists"),
        ("impacts", fill(16, 18, 0), "its impact lists"),
        ("impacts", fill(18, 32), "its impact lists"),
        ("parts", fill(0, 6), "its blocks"),
        ("lists", fill(0, 64, 0x7F), "its summaries"),
        ("sketches", fill(0, 2), "its sketches"),
        ("graph", fill(0, 2), "its graph"),
    ],
)
def test_a_structure_that_disagrees_with_the_rows_is_rebuilt(path, sound, array, change, problem):
    edit_array(path, array, change)
    with swdb.open(path, readonly=True) as db:
        assert problem in db.check()[0]
    assert repaired(path) == ({"docs": []}, sound[1])


@pytest.mark.parametrize(
    ("part", "change", "problem"),
    [
        (b"i", lambda body: None, "'r1' is not where its id leads"),
        (b"n", lambda body: None, "the dictionary of terms disagrees"),
        (b"d", lambda body: None, "its settings is wrong"),
        (b"l", flip(1), "its count of deleted rows"),
        (b"l", lambda body: None, "bitmap of live rows"),
        (b"M", lambda body: None, "has no manifest"),
        (b"F", lambda body: None, "the format's version"),
    ],
)
def test_a_value_that_is_missing_or_wrong_is_made_again(path, sound, part, change, problem):
    edit(path, part, change, seal=True)
    with swdb.open(path, readonly=True) as db:
        assert problem in db.check()[0]
    lost, records = repaired(path)
    assert (any(lost.values()), records) == (False, sound[1])


def test_a_repair_names_exactly_the_records_that_it_cannot_save(path, sound):
    def scratch(body):
        body[20_000:22_000] = random.Random(0).randbytes(2000)
        return body

    edit(path, b"arow_data", scratch)
    edit(path, b"p", flip(3), count=2)
    edit(path, b"h", flip(0))
    edit(path, b"M", flip(20))
    lost, records = repaired(path)
    assert lost["docs"][:2] == ["r1", "r2"]
    assert 4 < len(lost["docs"]) < 20
    assert records == [record for record in sound[1] if record.id not in lost["docs"]]


def test_a_repair_never_takes_an_old_row_for_a_lost_one(path):
    with swdb.open(path, maintenance="manual") as db:
        db["docs"].upsert("r1", {7: 1234.5})
    edit(path, b"l", flip(0))
    edit(path, b"h", lambda body: body.replace(np.float32(1234.5).tobytes(), bytes(4)), count=2)
    assert repaired(path)[0] == {"docs": ["r1"]}


def test_an_id_whose_key_is_damaged_is_not_reported_lost(path, sound):
    with lmdb.open(str(path), 1 << 30) as files, files.begin(write=True) as txn:
        key = next(key for key, _ in txn.cursor() if key.endswith(b"isr7"))
        txn.put(key[:-1] + b"?", txn.pop(key))
    assert repaired(path) == ({"docs": []}, sound[1])


def test_long_ids_and_terms_are_recovered_from_either_copy(tmp_path, kind):
    id, term = "i" * 600, "t" * 600
    with swdb.open(tmp_path) as db:
        name = filled(db, kind, [id, "lost" * 99], [{term: 1.0}] * 2, texts=[None, "x"]).name
    edit(tmp_path, b"n", flip(0))
    edit(tmp_path, b"p", flip(0))
    with swdb.open(tmp_path) as db:
        assert db.repair() == {name: ["lost" * 99]}
        assert list(db[name].scan()) == [(id, {term: 1.0}, None, None)]


DENSE = np.float32([[3, 4], [5, 12], [8, 15]])


@pytest.fixture
def dense_path(tmp_path):
    with swdb.open(tmp_path / "dense", durability="off") as db:
        db.collection("docs", dense=2).add(range(4), [{1: 1}] * 4, dense=[*DENSE, None])
        db.backup(tmp_path / "backup")
    return tmp_path / "backup"


def dense_of(records):
    return {x.id: x.dense.tolist() for x in records if x.dense is not None}


def test_a_repair_keeps_the_dense_vectors_that_are_whole(dense_path):
    edit(dense_path, b"h", lambda body: body.replace(DENSE[1].tobytes(), DENSE[0].tobytes()))
    edit(dense_path, b"M", flip(20))
    lost, records = repaired(dense_path)
    assert (lost, len(records), dense_of(records)) == ({"docs": [1]}, 3, {0: [3, 4], 2: [8, 15]})


def test_a_dense_vector_with_a_wrong_norm_is_found_although_its_row_is_signed(dense_path):
    def change(data):
        start = rows.find_whole(address := memory.address_of(data), address + len(data))[0]
        place = rows.dense_address(start) - address
        data[place : place + 8] = DENSE[1].view(np.uint8)
        rows.sign(np.array([start]), 1, np.empty(1, np.uint32))

    edit_array(dense_path, "row_data", change)
    with swdb.open(dense_path, readonly=True) as db:
        assert "wrong norm" in db.check()[0]


def test_a_dense_vector_of_another_size_than_the_settings_is_found(dense_path):
    edit(dense_path, b"M", lambda body: body.replace(b"dense_size\2", b"dense_size\3"), seal=True)
    with swdb.open(dense_path, readonly=True) as db:
        assert "wrong size" in db.check()[0]


def test_a_repair_keeps_the_dense_models_fingerprint_unless_it_is_damaged(tmp_path, stand_in):
    with swdb.open(tmp_path, durability="off") as db:
        db.collection("docs", dense="some/model").add(1, texts="aa")
    edit(tmp_path, b"M", flip(20))
    repaired(tmp_path)
    edit(tmp_path, keys.DENSE_MODEL, lambda body: b"?", seal=True)
    with swdb.open(tmp_path, readonly=True) as db:
        assert "the fingerprint of its dense model" in db.check()[0]
    assert dense_of(repaired(tmp_path)[1]) == {1: [3, 1]}


def test_a_repair_leaves_sound_collections_and_their_handles_alone(path):
    edit(path, b"M", flip(20))
    with swdb.open(path) as db:
        other = db.collection("other")
        other.add(1)
        for scope in (db.transaction, db.snapshot):
            with scope(), pytest.raises(swdb.InputError):
                db.repair()
        assert (db.repair(), db.repair(), list(other)) == ({"docs": []}, {}, [1])
