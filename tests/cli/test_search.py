import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import swdb
from swdb.cli.generated import generate

HOSTILE = "[bold]x[/nope] :smile: \x1b]0;title\x07\x9b2J\u202e\tnew\nline"
SPELLED_OUT = r"[bold]x[/nope] :smile: \x1b]0;title\x07\x9b2J\u202e\tnew\nline"


@pytest.fixture
def db(cli):
    with swdb.open("db.swdb", durability="off") as db:
        db.collection().add(
            ["a", "b", 3],
            [{1: 2.0, 2: 1.0}, {1: 1.0}, {2: 0.5}],
            metadata=[
                {"year": 2024},
                {"year": 2019, "at": datetime(2020, 1, 2), "raw": b"x"},
                None,
            ],
            texts=["The tide, 潮.", None, None],
        )
        db.collection("words").add(
            ["plain", "two words", "\x1b[2J"],
            [{"7": 1.0, "indices": 2.0}, {"space": 1.0}, {"escape": 1.0}],
            texts=[HOSTILE, None, None],
        )
    return "db.swdb"


def hits(cli, *args):
    answer = json.loads(cli.ok("search", *args, "--format", "jsonl").out)
    assert answer["query"] == 0
    return [(hit["id"], hit["score"]) for hit in answer["hits"]]


@pytest.mark.parametrize(
    "query", ['{"1": 1, "2": 0.5}', "[[1, 1], [2, 0.5]]", '{"indices": [1, 2], "values": [1, 0.5]}']
)
def test_a_query_is_a_vector_in_any_json_form(cli, db, query):
    assert hits(cli, db, query) == [("a", 2.5), ("b", 1.0), (3, 0.25)]


def test_keys_stay_strings_where_the_terms_are(cli, db):
    assert hits(cli, db, '{"7": 1, "indices": 1}', "-c", "words") == [("plain", 3.0)]


@pytest.mark.parametrize("query", ["{}", '{"99": 1}'])
def test_a_query_may_have_no_hits(cli, db, query):
    assert hits(cli, db, query) == []


def test_k_and_where_narrow_the_hits(cli, db):
    assert hits(cli, db, '{"1": 1}', "-k", 1, "--recall", 0.9) == [("a", 2.0)]
    assert hits(cli, db, '{"1": 1}', "--where", '{"year": {"$lt": 2020}}') == [("b", 1.0)]


def test_a_table_in_a_pipe_is_tab_separated(cli, db):
    assert cli.ok("search", db, '{"1": 1}').out.splitlines() == [
        "query\trank\tid\tscore\ttext\tmetadata",
        '0\t1\ta\t2.00000\tThe tide, 潮.\t{"year": 2024}',
        '0\t2\tb\t1.00000\t\t{"year": 2019, "at": "2020-01-02T00:00:00", "raw": "b\'x\'"}',
    ]


def test_a_trec_run_has_a_line_a_hit(cli, db):
    run = cli.ok("search", db, '{"2": 1}', "--format", "trec").out
    assert run == "0 Q0 a 1 1.0 swdb\n0 Q0 3 2 0.5 swdb\n"


@pytest.mark.parametrize("query", ['{"space": 1}', '{"escape": 1}'])
def test_an_id_that_would_break_a_trec_line_is_refused(cli, db, query):
    assert "TREC" in cli.refused("search", db, query, "-c", "words", "--format", "trec")


def test_stored_text_is_never_markup_or_an_escape_code(cli, db):
    command = "search", db, '{"7": 1, "escape": 1}', "-c", "words"
    piped, on_terminal = cli.ok(*command).out, cli.on_terminal(*command)
    assert SPELLED_OUT in piped
    assert SPELLED_OUT.replace(r"\t", " ").replace(r"\n", " ") in on_terminal
    for shown in (piped, on_terminal):
        assert r"\x1b[2J" in shown
        assert "\x1b[2J" not in shown


def test_the_queries_of_a_file_are_numbered_on_through_its_batches(cli, write_csr):
    docs, queries = generate(400, 70, seed=0)
    with swdb.open("db.swdb", durability="off", maintenance="manual") as db:
        collection = db.collection(build=swdb.BuildParams(wave_rows=400))
        collection.add(range(400), docs)
        collection.optimize()
    file = write_csr("queries.csr", queries)
    out = cli.ok("search", "db.swdb", "--queries", file, "--exact", "-k", 200, "--format=jsonl").out
    answers = [json.loads(line) for line in out.splitlines()]
    assert [answer["query"] for answer in answers] == list(range(70))
    for answer, scores in zip(answers, (queries @ docs.T).toarray(), strict=True):
        best = np.sort(scores[scores > 0])[::-1][:200]
        np.testing.assert_allclose([hit["score"] for hit in answer["hits"]], best, rtol=1e-5)
        np.testing.assert_allclose(scores[[hit["id"] for hit in answer["hits"]]], best, rtol=1e-5)


def test_a_bad_query_file_gives_no_results_at_all(cli, db, write_csr):
    _, queries = generate(0, 70, seed=0)
    queries.data[-1] = np.nan
    file = write_csr("queries.csr", queries)
    assert "queries.csr: row 69" in cli.refused("search", db, "--queries", file, "-k", 200)


def test_a_bad_filter_gives_not_even_a_heading(cli, db, write_csr):
    file = write_csr("queries.csr", generate(0, 2, seed=0)[1])
    assert "$nope" in cli.refused("search", db, "--queries", file, "--where", '{"$nope": 1}')


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "either QUERY or --queries"),
        (["{}", "--queries", "q.csr"], "either QUERY or --queries"),
        (["--queries", "q.csr"], "q.csr: No such file"),
        (["{}", "--qrels", "qrels.tsv"], "--qrels needs --queries"),
        (["the tide"], "has no encoder"),
        (["{1: 2}"], "QUERY is not valid JSON"),
        (["{}", "--explain", "--format", "trec"], "no place for"),
        (["[" * 100_000], "nested too deeply"),
        (['{"tide": 1}'], "the term 'tide', but the stored terms are ints"),
        (['{"-1": 1}'], "-1"),
        (['{"1": 1, "1": 2}'], "listed twice"),
        (['{"1": 1, "01": 2}'], "listed twice"),
        (['{"1": NaN}'], "NaN"),
        (['{"1": "much"}'], "much"),
        (["{}", "-k", 0], "at least 1"),
        (["{}", "--recall", 95], "at most 1"),
        (["{}", "--recall", "nan"], "at most 1"),
        (["{}", "--recall", 0.9, "--exact"], "not both"),
        (["{}", "--where", "year=3"], "--where is not valid JSON"),
        (["{}", "--where", "null"], "--where cannot be"),
        (["{}", "--where", '{"year": {"$after": 3}}'], "not an operator"),
        (["{}", "-c", "docs"], "no collection 'docs'; use -c with one of: 'default', 'words'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_one_line(cli, db, args, message):
    assert message in cli.refused("search", db, *args)


def test_searching_a_missing_database_does_not_make_it(cli):
    assert "missing.swdb" in cli.refused("search", "missing.swdb", "{}")
    assert not Path("missing.swdb").exists()
