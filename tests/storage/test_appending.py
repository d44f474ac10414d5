"""Storing many ids, payloads and terms at once."""

import lmdb
import pytest

import swdb
from swdb.storage import appending, keys


def leaf_pages_after_adding(path):
    with swdb.open(path, maintenance="manual") as db:
        docs = db.collection()
        for ids in (range(3000), range(3000, 6000)):
            docs.add(ids, texts=[f"{id:100}" for id in ids], vectors=[{0: 1.0}] * len(ids))
        assert db.check() == []
        assert [record.text for record in docs.scan()] == [f"{id:100}" for id in range(6000)]
    with lmdb.open(str(path), readonly=True, lock=False) as files:
        return files.stat()["leaf_pages"], files.stat()["entries"]


def test_a_run_fills_its_pages_and_leaves_no_filler(tmp_path, monkeypatch):
    pages, entries = leaf_pages_after_adding(tmp_path / "run")
    monkeypatch.setattr(appending, "FEWEST", 10**6)
    usual_pages, usual_entries = leaf_pages_after_adding(tmp_path / "usual")
    assert entries == usual_entries
    assert pages < 0.65 * usual_pages


@pytest.mark.parametrize("odd", ["", "é\ud800\0", "x" * 199, "x" * 200, "é" * 100, 7, -1, 2**63])
@pytest.mark.parametrize("usual", ["word", 5])
def test_names_get_the_same_keys_alone_and_together(usual, odd):
    names = [usual] * 100 + [odd]
    assert keys.all_named(b"p", names) == [keys.named(b"p", name) for name in names]
    assert keys.all_to_bytes(names) == list(map(keys.to_bytes, names))
