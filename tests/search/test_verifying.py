"""A call verifies only the pages that it reads, and damage gives an error, never a wrong answer."""

import random
import shutil

import numpy as np
import pytest

import swdb
from swdb.search import verifying
from swdb.segments import segment
from swdb.storage import arrays, keys, locating
from swdb_native.base import memory, pages
from swdb_native.base.chunked import CHUNK_BYTES

ARRAYS = ["row_data", "row_spans", "serials", "impacts", "sketches", "graph"]


@pytest.fixture(autouse=True)
def by_page(monkeypatch):
    """Treats a small segment as a large one would be."""
    monkeypatch.setattr(segment, "_MOST_VERIFIED_AT_ONCE", 0)


@pytest.fixture(scope="module")
def sound(tmp_path_factory, corpus):
    path = tmp_path_factory.mktemp("sound")
    with pytest.MonkeyPatch.context() as patch, swdb.open(path, maintenance="manual") as db:
        patch.setattr(segment, "SMALL_ARRAY_BYTES", 1000)
        docs = db.collection(build=swdb.BuildParams(wave_rows=1))
        docs.add(range(8000), corpus[0][:8000])
        docs.optimize()
        db.backup(path / "compact")
    return path / "compact"


def arrays_of(docs):
    with docs._store.read() as reader:
        return docs._collection.view(reader).segments[0].segment.arrays


def test_a_first_call_verifies_few_pages(sound, corpus):
    with swdb.open(sound, readonly=True) as db:
        docs = db["default"]
        rows = arrays_of(docs)["row_data"]
        assert docs[1234].id == 1234
        assert pages.verified_count(rows.guard) in (1, 2)
        assert docs.search(corpus[1][[0]], 1)
        assert rows.unverified
        assert pages.verified_count(rows.guard) < 0.2 * pages.count(rows.size)


@pytest.mark.parametrize(("memory_bytes", "is_read_whole"), [(1 << 40, True), (1 << 20, False)])
def test_a_segment_in_use_is_read_whole_if_it_fits_memory(
    sound, corpus, monkeypatch, memory_bytes, is_read_whole
):
    monkeypatch.setattr(verifying, "memory_bytes", lambda: memory_bytes)
    with swdb.open(sound, readonly=True) as db:
        docs = db["default"]
        first = [docs.search(query) for query in docs.encode(corpus[1])]
        assert (not arrays_of(docs)["row_data"].unverified) == is_read_whole
        assert docs.search_batch(corpus[1]) == first


@pytest.mark.parametrize("name", ARRAYS)
def test_damage_gives_an_error_or_the_right_answer(sound, corpus, tmp_path, monkeypatch, name):
    def answers(path):
        with swdb.open(path, readonly=True) as db:
            docs = db["default"]
            calls = [lambda x=x: docs.search(x) for x in docs.encode(corpus[1][:10])]
            calls += [lambda x=x: docs.get(x) for x in range(0, 8000, 500)]
            calls += [lambda: docs.search_batch(corpus[1][10:20], recall=1.0)]
            calls += [lambda: docs.search_batch(corpus[1]), lambda: list(docs.scan({"$id": 77}))]
            for call in calls:
                try:
                    yield call()
                except swdb.CorruptionError:
                    yield None

    monkeypatch.setattr(verifying, "memory_bytes", lambda: 0)
    right, chance, refused = list(answers(sound)), random.Random(name), 0
    with swdb.open(sound, readonly=True) as db, db._store.read() as reader:
        size = arrays_of(db["default"])[name].size
        key = next(x for x in reader.keys(b"C") if keys.CHUNKS + name.encode() + b"." in x)
        start = memory.address_of(locating.large_value(reader, key)) - reader.map.start + 240
    for flips in (1, 3, 30):
        shutil.copytree(sound, tmp_path / str(flips))
        with (tmp_path / str(flips) / "data.mdb").open("r+b") as file:
            for _ in range(flips):
                file.seek(start + chance.randrange(min(size, CHUNK_BYTES) - 64))
                file.write(chance.randbytes(64))
        found = list(answers(tmp_path / str(flips)))
        assert all(x is None or x == y for x, y in zip(found, right, strict=True))
        refused += found.count(None)
    assert refused


def test_every_byte_of_an_array_is_under_the_checksum_of_its_page():
    data = np.random.default_rng(0).integers(0, 256, CHUNK_BYTES + 5003, np.uint8)
    before = np.frombuffer(arrays.Array.of(data).checksums(), np.uint32)
    places = [0, 3839, 3840, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 3840, len(data) - 1]
    for place, page in zip(places, [0, 0, 1, 1023, 1024, 1025, 1025], strict=True):
        data[place] ^= 128
        after = np.frombuffer(arrays.Array.of(data).checksums(), np.uint32)
        data[place] ^= 128
        assert np.flatnonzero(before != after).tolist() == [page]


def test_a_large_value_is_found_where_lmdb_has_it(sound):
    with swdb.open(sound, readonly=True) as db, db._store.read() as reader:
        for key in reader.keys(b"C")[-30:] + [x for x in reader.keys(b"C") if b"aimpacts" in x]:
            found, wanted = locating.large_value(reader, key), reader.raw.get(key)
            assert (memory.address_of(found), len(found)) == (
                memory.address_of(wanted),
                len(wanted),
            )
        assert locating.large_value(reader, b"absent") is None


def test_check_finds_a_head_with_the_wrong_checksums_of_pages(tmp_path, corpus, monkeypatch):
    with swdb.open(tmp_path, maintenance="manual") as db:
        with monkeypatch.context() as patch:
            patch.setattr(arrays.Array, "checksums", lambda x: bytes(4 * pages.count(x.size)))
            db.collection().add(range(1000), corpus[0][:1000])
        assert "the checksums of its pages" in db.check()[0]
        assert db.repair() == {"default": []}
