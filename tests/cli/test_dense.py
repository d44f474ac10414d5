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


def hits(cli, *args):
    """The query, id, rank and score of each line of a TREC run."""
    lines = map(str.split, cli.ok("search", "db", *args, "--format", "trec").out.splitlines())
    return [(x[0], x[2], int(x[3]), pytest.approx(float(x[4]), abs=1e-6)) for x in lines]


def test_pages_groups_and_a_lowest_score_choose_among_the_hits(cli, files, monkeypatch):
    cli.ok("import", "db", *files, "--dense", 2)
    every = [("0", "a", 1, 1), ("0", "b", 2, 0.6), ("0", "c", 3, 0)]
    assert hits(cli, "[2, 0]") == every
    assert hits(cli, "[2, 0]", "--offset", 1, "-k", 1) == every[1:2]
    assert hits(cli, "[2, 0]", "--min-score", 0.5) == every[:2]
    assert hits(cli, "[2, 0]", "--group-by", "book") == [every[0], ("0", "c", 2, 0)]
    table = cli.ok("search", "db", "[2, 0]", "--offset", 2, "--explain").out
    assert table.splitlines()[1].startswith("0\t3\tc\t")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert "3. 0.000 " in cli.ok("search", "db", "[2, 0]", "--offset", 2).out


def test_a_file_of_queries_may_have_either_side_or_both(cli, files):
    cli.ok("import", "db", *files, "--dense", 2, "--encoder", "bm25:none")
    Path("q.jsonl").write_text(
        '{"id": "sparse", "text": "tide"}\n{"id": "dense", "embedding": [3, 4]}\n'
        '{"id": "both", "text": "moon", "embedding": [1, 0]}\n'
    )
    found = hits(cli, "--queries", "q.jsonl", "-k", 1)
    assert [x[:2] for x in found] == [("sparse", "c"), ("dense", "b"), ("both", "a")]
    assert [x[1] for x in hits(cli, "--queries", "a.npy", "-k", 1)] == ["a", "b", "c"]
    assert "'sparse' has no dense" in cli.refused(
        "search", "db", "--queries", "q.jsonl", "--alpha", 1
    )
    assert "from 0 to 1" in cli.refused("search", "db", "moon", "--alpha", "nan")
    assert "has 3 values" in cli.refused("search", "db", "[1, 2, 3]")
    paged = ["--queries", "q.jsonl", "--qrels", "q", "--offset", 1]
    assert "--offset" in cli.refused("search", "db", *paged)


def test_a_text_goes_to_each_encoder_that_the_collection_has(cli, stand_in):
    Path("a.csv").write_text("id,text\nword,ba bbbbbbb\nlike,ab\n")
    Path("q.txt").write_text("ba\n")
    cli.ok("import", "db", "a.csv", "--dense", "some/model", "--encoder", "bm25:none")
    cli.ok("import", "db", "a.csv", "--dense", "some/model", "-c", "dense")
    for query in (["ba"], ["--queries", "q.txt"]):
        assert hits(cli, *query, "--alpha", 0)[0] == ("0", "word", 1, 1)
        assert hits(cli, *query, "--alpha", 1)[0] == ("0", "like", 1, 1)
        assert hits(cli, *query, "-c", "dense")[0] == ("0", "like", 1, 1)
    assert "like" in cli.ok("search", "db", "ba", "-c", "dense", "--explain").out


def test_a_sync_does_not_blame_the_files_for_a_broken_model(cli, stand_in, restart):
    Path("notes").mkdir()
    Path("notes/a.txt").write_text("A baa.\n")
    cli.ok("import", "db", "notes", "--sync", "--dense", "some/model")
    assert [x[-1] for x in contents("db")[1]] == [[3, 2]]
    Path("notes/b.txt").write_text("More.\n")
    restart()
    stand_in.on_load = lambda name: 1 / 0
    assert "cannot load the dense model" in cli.refused("import", "db", "notes", "--sync")
