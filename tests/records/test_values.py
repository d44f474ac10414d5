import io
import subprocess
import sys
from datetime import UTC, date, datetime
from uuid import UUID

import numpy as np
import pytest

import swdb
from swdb import formats

A, B = UUID(int=1), UUID(int=2)


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def docs(db):
    return db.collection(encoder="bm25")


def ids(docs, where):
    return [record.id for record in docs.scan(where)]


def test_a_uuid_is_its_string_wherever_an_id_is_taken(docs):
    docs.add(A, texts="tide")
    docs.upsert([B, 3], texts=["tide", "moon"])
    docs.update(A, metadata={"n": 1})
    assert list(docs) == [str(A), str(B), 3]
    assert A in docs
    assert docs[A] == docs.get(str(A)) == docs.get_many([A])[0]
    assert [hit.id for hit in docs.neighbors(A)] == [str(B)]
    assert [part.term for part in docs.explain("tide", A)] == ["tide"]
    assert ids(docs, {"$id": A}) == ids(docs, {"$id": {"$in": {A}}}) == [str(A)]
    with pytest.raises(swdb.DuplicateIdError):
        docs.add(str(A))
    assert (docs.delete(A), docs.delete([B, str(B)]), list(docs)) == (1, 1, [3])


def test_a_uuid_is_its_string_as_a_value_a_key_and_a_term(docs):
    docs.add(1, {A: 2.0}, metadata={"a": [{B: A}], A: 1})
    assert docs[1][1:3] == ({str(A): 2.0}, {"a": [{str(B): str(A)}], str(A): 1})
    assert ids(docs, {f"a.{B}": A, A: 1, "a": {B: A}}) == [1]
    assert docs.search({A: 1.0})[0].id == 1
    with pytest.raises(swdb.InputError, match="twice"):
        docs.add(2, metadata={A: 1, str(A): 2})


def test_a_date_comes_back_as_a_date_and_compares_as_its_midnight(docs):
    moments = [date(2024, 1, 2), datetime(2024, 1, 2), datetime(2024, 1, 2, 0, 0, 1), date.min]
    docs.add(range(4), texts=["tide"] * 4, metadata=[{"at": x} for x in moments])
    assert repr([hit.metadata["at"] for hit in docs.search("tide")]) == repr(moments)
    assert ids(docs, {"at": date(2024, 1, 2)}) == [0, 1]
    assert ids(docs, {"at": {"$gt": date(2024, 1, 2)}}) == [2]
    assert ids(docs, {"at": {"$lt": datetime(2024, 1, 2, tzinfo=UTC)}}) == [3]


def test_dates_survive_an_export_and_an_import(docs, tmp_path):
    metadata = {"on": [date.min, date(2024, 1, 2)], "at": datetime(2024, 1, 2)}
    docs.add(1, metadata=metadata)
    formats.write(docs.scan(), lines := io.StringIO())
    (tmp_path / "a.jsonl").write_text(lines.getvalue())
    (chunk,) = formats.read(tmp_path / "a.jsonl")
    assert repr(chunk.metadata) == repr([metadata])


def test_a_filter_can_spell_a_datetime_wherever_it_takes_a_value(docs):
    at, spelled = datetime(2024, 1, 2, 3, tzinfo=UTC), {"$datetime": "2024-01-02T04:00:00+01:00"}
    docs.add([1, 2], metadata=[{"at": at, "log": [{"at": at}]}, {"at": date(2020, 1, 1)}])
    for condition in (spelled, {"$eq": spelled}, {"$in": [spelled]}, {"$gte": spelled}):
        assert ids(docs, {"at": condition}) == [1]
    assert ids(docs, {"log": [{"at": spelled}]}) == [1]
    assert ids(docs, {"at": {"$datetime": "2020-01-01"}}) == [2]
    docs.add(3, metadata={"at": spelled})
    assert docs[3].metadata == {"at": spelled}


@pytest.mark.filterwarnings("ignore:the matrix subclass")
def test_an_array_is_a_list(docs):
    pairs = [
        (np.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
        (np.matrix([[0.5]]), [[0.5]]),
        (np.array(["a", "b"]), ["a", "b"]),
        (np.array([A, None, {"b": np.ones(1, bool)}]), [str(A), None, {"b": [True]}]),
        (np.array(["2024-01-02", "NaT"], "datetime64[ns]"), [datetime(2024, 1, 2), None]),
        (np.ma.array([1, 2], mask=[False, True]), [1, None]),
        (np.array(3), 3),
    ]
    for value, expected in pairs:
        docs.upsert(1, metadata={"a": value})
        assert repr(docs[1].metadata) == repr({"a": expected})
        assert ids(docs, {"a": value}) == [1]


@pytest.mark.parametrize("shape", [(10**12,), (10**12, 0), (10**5, 10**5)])
def test_a_huge_array_is_refused_before_it_is_listed(docs, shape):
    with pytest.raises(swdb.InputError, match="more than 1 MiB"):
        docs.add(1, metadata={"a": np.broadcast_to(0, shape)})


def test_the_missing_values_of_pandas_are_none(docs, pd):
    docs.add(1, pd.NA, metadata={"a": pd.NA, "b": [pd.NaT], "c": 1}, texts="tide")
    docs.add([2, 3], [pd.NA, None], metadata=[pd.NA, None], texts=["moon", pd.NA])
    docs.update(1, metadata={"c": pd.NA})
    assert [(list(x.vector), x.metadata, x.text) for x in docs.scan()] == [
        (["tide"], {"a": None, "b": [None]}, "tide"),
        (["moon"], None, "moon"),
        ([], None, None),
    ]
    assert ids(docs, {"a": pd.NaT}) == [1, 2, 3]


def test_a_column_of_pandas_is_a_list_as_a_value_and_in_a_filter(docs, pd):
    tags = pd.Series(["sea", "sky"], index=[7, 0])
    for column in (tags, tags.unique(), tags.astype("category").array, pd.Index(tags)):
        docs.upsert(1, metadata={"tags": column})
        assert docs[1].metadata == {"tags": ["sea", "sky"]}
        assert ids(docs, {"tags": {"$in": column}}) == ids(docs, {"tags": column}) == [1]
        assert ids(docs, {"tags": {"$nin": column}}) == []
    times = pd.Series(pd.to_datetime(["2024-01-02", None]))
    docs.upsert(1, metadata={"n": pd.Series([1, None], dtype="Int64"), "at": times})
    assert repr(docs[1].metadata) == repr({"n": [1, None], "at": [datetime(2024, 1, 2), None]})


def test_the_columns_of_a_frame_are_read_by_position_with_their_gaps(docs, pd):
    frame = pd.DataFrame(
        [
            {"id": A, "text": "tide", "metadata": {"n": 1}},
            {"id": B, "vector": {"moon": 1.0}},
        ],
        index=[1, 0],
    )
    docs.add(frame["id"], frame["vector"], texts=frame["text"], metadata=frame["metadata"])
    assert [(x.id, list(x.vector), x.metadata, x.text) for x in docs.scan()] == [
        (str(A), ["tide"], {"n": 1}, "tide"),
        (str(B), ["moon"], None, None),
    ]
    assert docs.delete(frame["id"]) == 2


def test_a_whole_frame_is_refused_with_the_right_call(docs, pd):
    frame = pd.DataFrame({"text": ["tide"]})
    for call, advice in [
        (lambda: docs.add(frame), r'add\(frame\["id"\], texts=frame\["text"\]'),
        (lambda: docs.upsert([1], texts=frame), r'frame\["text"\]'),
        (lambda: docs.add([1], metadata=frame), "to_dict"),
        (lambda: docs.add([1], frame, texts=["a"]), "to_numpy"),
        (lambda: docs.search_batch(frame), "one column"),
        (lambda: docs.delete(frame), r'frame\["id"\]'),
        (lambda: docs.get_many(frame), r'frame\["id"\]'),
    ]:
        with pytest.raises(swdb.InputError, match=f"data frame.*{advice}"):
            call()
    assert len(docs) == 0


def test_checking_values_does_not_import_pandas():
    program = """
import sys, uuid, numpy, swdb
docs = swdb.open().collection()
docs.add((1,), ({"a": 1},), metadata=({"a": [uuid.uuid4(), numpy.ones(2)]},))
sys.exit("pandas" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
