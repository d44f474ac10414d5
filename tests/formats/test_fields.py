import json

import pytest

import swdb

YEAR = {"year": 7}


@pytest.mark.parametrize(
    ("fields", "id", "metadata"),
    [
        ({"docno": "a", "text": "moon"}, "a", None),
        ({"id": None, "page_content": "moon", "metadata": YEAR}, 0, YEAR),
        ({"lc": 1, "id": ["Document"], "kwargs": {"id": "a", "page_content": "moon"}}, "a", None),
        ({"id_": "a", "text": "moon"}, "a", None),
        ({"_id": "a", "_source": {"body": "moon", "year": 7}}, "a", YEAR),
        ({"_id": {"$oid": "a"}, "abstract": "moon"}, "a", None),
        ({"docid": "d", "pid": "a", "passage": "moon"}, "a", {"docid": "d"}),
        ({"qid": "a", "query": "moon"}, "a", None),
        ({"id": "a", "description": "moon"}, "a", None),
        ({"docno": "x", "id": "a", "body": "x", "text": "moon"}, "a", {"docno": "x", "body": "x"}),
    ],
)
def test_the_usual_names_of_collections_and_frameworks_are_known(read, fields, id, metadata):
    assert read(json.dumps(fields)) == [(id, None, metadata, "moon")]


def test_beside_a_vector_only_the_standard_names_mean_a_text(read):
    assert read('{"vector": {"a": 1}, "body": "x"}') == [(0, {"a": 1}, {"body": "x"}, None)]
    assert read('{"docno": "d", "toks": {"a": 1}}') == [("d", {"a": 1}, None, None)]


def test_options_override_the_names(read):
    line = '{"id": 1, "text": "x", "note": "moon", "metadata": {"url": "a"}}'
    assert read(line, id_field="url", text_field="note") == [
        ("a", None, {"id": 1, "text": "x"}, "moon")
    ]
    assert read('{"q": "moon"}', id_field="q", text_field="q") == [("moon", None, None, "moon")]
    with pytest.raises(swdb.InputError, match=r"no field 'nite' for the text; found .*'note'"):
        read(line, text_field=["text", "nite"])


@pytest.mark.parametrize(
    "options", [{"format": "xls"}, {"id_field": 1}, {"text_field": [""]}, {"encoding": "base64"}]
)
def test_a_wrong_option_is_refused(read, options):
    with pytest.raises(swdb.InputError, match=r"must be|is not the name"):
        read('{"text": "moon"}', **options)


ROWS = [{"id": "a", "text": "moon", "year": 7}, {"id": "b", "text": "sun"}]
WHOLES = [
    {"id": {"0": "a", "1": "b"}, "text": {"0": "moon", "1": "sun"}, "year": {"0": 7, "1": None}},
    {"text": {"a": "moon", "b": "sun"}, "year": {"a": 7, "b": None}},
    {"a": {"text": "moon", "year": 7}, "b": {"text": "sun", "year": None}},
    {"columns": ["text", "year"], "index": ["a", "b"], "data": [["moon", 7], ["sun", None]]},
    {"schema": {"fields": [{"name": "id"}]}, "data": ROWS},
    {"ids": ["a", "b"], "documents": ["moon", "sun"], "metadatas": [YEAR, None], "uris": None},
    {"took": 1, "hits": {"hits": [{"_source": row} for row in ROWS]}},
]


@pytest.mark.parametrize("whole", WHOLES)
def test_one_object_may_hold_all_the_records(read, fuzz, whole):
    assert read(json.dumps(whole), "a.json") == [
        ("a", None, YEAR, "moon"),
        ("b", None, None, "sun"),
    ]
    assert len(fuzz(json.dumps(whole).encode(), "a.json", [b"x", b"[]", b"null"], rounds=30)) < 30
