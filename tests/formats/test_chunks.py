import pickle

import numpy as np
import pytest

import swdb
from swdb.formats import Chunk


@pytest.mark.parametrize(
    "vectors",
    [None, [{"a": 0.1}, None, [("b", np.float32(0.1))]], [{"a": 0.1}, {}, {"b": 2}]],
    ids=["no vectors", "a gap", "all vectors"],
)
def test_records_taken_from_a_chunk_are_stored_as_if_given(db, vectors):
    columns = {"metadata": [None, {"x": np.int64(1)}, {}], "texts": ["one", "two", None]}
    given, taken = (db.collection(name, encoder="bm25") for name in ("given", "taken"))
    given.add([7, "7", 8], vectors, **columns)
    chunk = Chunk.of(iter([7, "7", 8]), vectors and iter(vectors), **columns)
    for rows in ([2, 0], [], [1]):
        part = pickle.loads(pickle.dumps(chunk.take(rows)))
        taken.add(part.ids, part.vectors, metadata=part.metadata, texts=part.texts)
    assert taken.get_many([7, "7", 8]) == list(given.scan())


def test_a_chunk_of_bad_records_is_refused():
    with pytest.raises(swdb.InputError, match=r"record 'b'.*NaN"):
        Chunk.of(["a", "b"], [{1: 1.0}, {1: float("nan")}])


@pytest.mark.parametrize("rows", [[3], [-1], [True, False], np.ones(3, bool), [0.0], 1, "0"])
def test_only_places_in_a_chunk_can_be_taken(rows):
    chunk = Chunk.of(["a", "b", "c"], [{1: 1.0}] * 3)
    assert chunk.take(np.array([2, 0])).ids == ["c", "a"]
    with pytest.raises(swdb.InputError, match="row"):
        chunk.take(rows)


def test_a_chunks_repr_is_short():
    shown = repr(Chunk.of(map(str, range(20_000))))
    assert shown.startswith("<swdb.formats.Chunk of 20,000, ids ['0', '1'")
    assert len(shown) < 100
