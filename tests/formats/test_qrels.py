import gzip
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import swdb
from swdb.formats.qrels import read_qrels

BEIR = "query-id\tcorpus-id\tscore\n007\td1\t2\n007\td2\t0\n8\td1\t-1\n"
FORMS = {
    "beir": BEIR,
    "trec": "007 0 d1 2\n007  Q0  d2  0 \n\n# A comment\n8 0 d1 -1\n8 0 d1 -1",
    "ms marco": "007\t0\td1\t2\n007\t0\td2\t0\n8\t0\td1\t-1",
    "no header": "007,d1,2\n007,d2,0\n8,d1,-1",
    "pandas": ",docno,qid,label,iteration\n0,d1,007,2.0,0\n1,d2,007,0.0,0\n2,d1,8,-1.0,0",
    "spreadsheet": 'Qrels;;\r\n;;\r\nQuery ID;Doc ID;Grade\r\n"007";d1;2,0\r\n007;d2;0\r\n8;d1;-1',
    "json": '{"query-id": "007", "corpus-id": "d1", "score": 2}\n'
    '{"doc_id": "d2", "query_id": "007", "relevance": "0"}\n{"qid": 8, "pid": "d1", "rel": -1.0}',
    "utf-16": BEIR.encode("utf-16"),
    "gzip": gzip.compress(BEIR.encode()),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("qrels") / "test.tsv"

    def qrels(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_qrels(str(path))

    return qrels


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_judgements(read, form):
    assert read(FORMS[form]) == {"007": {"d1": 2, "d2": 0}, "8": {"d1": -1}}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "has no judgements"),
        ("1 Q0 d1 1 2.5 swdb", "line 1: expected 'QUERY 0 DOCUMENT GRADE'"),
        ("1 0 d1 1\n1 d2 1", "line 2: expected"),
        ("1 0 d1 0.5", "the grade '0.5' is not a whole number"),
        ("a\tb\tc\n1\td1\t1", "line 1: the grade 'c'"),
        ("1 0 d1 1\n1 0 d1 2", "line 2: the document 'd1' already has another grade"),
        ("qid,docid,rel\n1,d1", "line 2: expected 3 cells.* found 2"),
        ("qid,docid,rel\n1,,1", "the id of the query or the document is missing"),
        ("1,d1,1\nqid,docid,rel\n2,d1,1", "the header comes after"),
        ('{"qid": 1, "docid": [], "rel": 1}', "an id must be"),
        ('{"_id": 1, "text": "tide"}', "expected the keys"),
    ],
)
def test_a_broken_file_names_its_line_and_the_cause(read, content, cause):
    with pytest.raises(swdb.InputError, match=cause):
        read(content)


@settings(max_examples=40)
@given(
    st.sampled_from(list(FORMS.values())[:7]),
    st.integers(0, 60),
    st.text('{}",;\t\n\0 1é', max_size=5),
)
def test_a_damaged_file_is_read_or_refused(read, content, place, noise):
    with suppress(swdb.InputError):
        qrels = read(content[:place] + noise + content[place + 1 :])
        assert all(query and all(grades) for query, grades in qrels.items())
