"""The commands on collections that have dense vectors."""

import json
from pathlib import Path

import numpy as np
import pytest

import swdb

MATRIX = np.array([[1, 0], [0.6, 0.8], [0, 1]], np.float32)


def contents(path):
    with swdb.open(path, readonly=True) as db:
        found = db["default"]
        return found.settings, [(*x, x.dense is None or x.dense.tolist()) for x in found.scan()]


@pytest.fixture
def files(cli):
    Path("a.csv").write_text("id,text,book\na,moon,1\nb,moon tide,1\nc,tide,2\n")
    np.save("a.npy", MATRIX)
    return "a.csv", "a.npy"


def test_an_import_pairs_an_array_and_notices_a_changed_vector(cli, files):
    cli.ok("import", "db", *files, "--dense", 2)
    assert [x[-1] for x in contents("db")[1]] == MATRIX.tolist()
    assert "(3 unchanged)" in cli.ok("import", "db", *files).err
    np.save("a.npy", MATRIX[[0, 2, 2]])
    assert "differs from the stored record 'b'" in cli.refused("import", "db", *files)
    assert "(1 replaced, 2 unchanged)" in cli.ok("import", "db", *files, "--replace").err
    assert json.loads(cli.ok("get", "db", "b").out)["dense"] == [0, 1]
    assert "dense      2\nmetric     cosine\n" in cli.ok("stats", "db").out


def test_a_mistake_about_an_array_leaves_no_database(cli, files):
    assert "--dense SIZE" in cli.refused("import", "db", "a.npy")
    assert "has 2 values" in cli.refused("import", "db", *files, "--dense", 3)
    assert "from 1 to 16,384" in cli.refused("import", "db", *files, "--dense", -1)
    assert "6 rows and only 3 records" in cli.refused("import", "db", *files, "a.npy", "--dense", 2)
    Path("a.txt").write_text("The moon.\n")
    assert "prose" in cli.refused("import", "db", "a.txt", "a.npy", "--dense", 2)
    assert not Path("db").exists()


def test_an_export_keeps_the_dense_vectors_and_their_settings(cli):
    with swdb.open("db", durability="off") as db:
        docs = db.collection(dense=2, metric="dot", encoder="bm25:none")
        docs.add([1, "b", 3], texts=["moon", None, "x"], dense=[None, [0.1, 1e-40], [0, 0]])
    cli.ok("export", "db", "out.jsonl")
    assert '"dense": [0.1, 1e-40]' in Path("out.jsonl").read_text()
    cli.ok("import", "copy", "out.jsonl")
    assert contents("copy") == contents("db")
    Path("one.jsonl").write_text(cli.ok("get", "db", "b").out)
    assert "dense vectors of 2 values" in cli.ok("import", "one", "one.jsonl").err
    assert contents("one")[1] == contents("db")[1][1:2]


def test_a_model_encodes_the_texts_that_have_no_dense_vector(cli, files, stand_in):
    Path("b.jsonl").write_text('{"id": "d", "title": "ab", "text": "bb"}\n')
    Path("c.jsonl").write_text('{"id": "e", "text": "a", "embedding": [7, 7]}\n')
    Path("d.txt").write_text("Just a baa.\n")
    said = cli.ok("import", "db", "b.jsonl", "c.jsonl", "d.txt", "--dense", "some/model").err
    assert "dense model was not used for the 1 record" in said
    assert [x[-1] for x in contents("db")[1]] == [[2, 4], [7, 7], [4, 2]]
    assert "(1 unchanged)" in cli.ok("import", "db", "b.jsonl").err
    cli.ok("export", "db", "out.jsonl")
    assert "was not used" not in cli.ok("import", "copy", "out.jsonl").err
    assert contents("copy") == contents("db")
