import json
from pathlib import Path

import pytest

import swdb


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    path = tmp_path_factory.mktemp("queries") / "db.swdb"
    with swdb.open(path, durability="off") as db:
        texts = ["lake", "river", "query topic 1 2"]
        db.collection(encoder="bm25").add(["lake", "river", "header"], texts=texts)
        db.collection("tokens").add(["a"], [{"tide": 1, "##s": 0.5}])
        db.collection("ints").add(["a"], [{7: 1}])
    return path


def answers(cli, db, content, *options):
    Path("queries.txt").write_text(content)
    out = cli.ok("search", db, "--queries", "queries.txt", "--format", "jsonl", *options).out
    return {x["query"]: x["hits"] for x in map(json.loads, out.splitlines())}


@pytest.mark.parametrize(
    ("content", "ids"),
    [
        ("topic\tquery\n1\ta lake\n2\triver", "12"),
        ("question,qid\na lake,1\nriver,2", "12"),
        ("one\ta lake\ntwo\triver", ["one", "two"]),
        ('{"qid": "1", "query": "a lake"}\n{"qid": "2", "query": "river"}', "12"),
        ('{"topic": "sea", "text": "a lake"}\n{"topic": "sea", "text": "river"}', [0, 1]),
        ('{"num": 5, "text": "a lake"}\n{"text": "river"}', [0, 1]),
        ("a lake, please\n\nriver\n", [0, 1]),
        ("1:a lake\n2:river", "12"),
        ("1 a lake\n2 river", "12"),
        ("<top>\n<num> Number: 1\n<title> a lake\n</top><top><num>2<title>river</top>", "12"),
    ],
)
def test_queries_come_in_the_usual_forms(cli, db, content, ids):
    found = {id: [hit["id"] for hit in hits] for id, hits in answers(cli, db, content).items()}
    assert found == dict(zip(ids, [["lake"], ["river"]], strict=True))


def test_a_header_of_unknown_names_is_left_out_with_a_note(cli, db):
    Path("queries.txt").write_text("nr\twords\n1\tlake")
    result = cli.ok("search", db, "--queries", "queries.txt", "--format", "trec")
    assert result.out.split()[:3] == ["1", "Q0", "lake"]
    assert "line 1 was taken for a header" in result.err


def test_options_choose_the_fields_of_a_query(cli, db):
    content = '{"n": "x", "text": "lake", "desc": "river"}'
    found = answers(cli, db, content, "--id-field", "n", "--text-field", "desc")
    assert [hit["id"] for hit in found["x"]] == ["river"]


def test_without_an_encoder_a_text_is_repeated_tokens(cli, db):
    found = answers(cli, db, "7\ttide tide tide ##s", "-c", "tokens")
    assert found == {"7": [{"id": "a", "score": 3.5}]}
    line = cli.refused("search", db, "--queries", "queries.txt", "-c", "ints")
    assert "has no encoder" in line


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\tlake\n1\triver", "line 2: an earlier query has the id '1'"),
        ('{"id": 1, "text": "a"}\n{"id": "1", "text": "b"}', "line 2: an earlier query has the id"),
        ("lake\nriver\n3\tsea\n", "line 3 has a tab"),
    ],
)
def test_queries_that_would_give_a_wrong_run_are_refused(cli, db, content, cause):
    Path("queries.txt").write_text(content)
    assert cause in cli.refused("search", db, "--queries", "queries.txt", "--format", "trec")
