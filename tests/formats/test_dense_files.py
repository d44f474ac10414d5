"""Dense vectors in fields and in .npy files."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import swdb
from swdb import formats
from swdb.formats.options import ReadOptions
from swdb.formats.reading import FileReader
from swdb.results import with_dense

ROWS = [[0.5, -1.0], [2.0, 0.25]]
MATRIX = np.arange(1, 11, dtype=np.float32).reshape(5, 2)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dense_of(chunks):
    pairs = (pair for x in chunks for pair in zip(x.ids, x.dense, strict=True))
    return {id: None if dense is None else dense.tolist() for id, dense in pairs}


def lines(name, **more):
    rows = ({"id": id, name: row, **more} for id, row in zip("ab", ROWS, strict=True))
    return "".join(json.dumps(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        *(("jsonl", lines(x)) for x in ("dense", "Embedding", "dense_vector", "vector", "values")),
        ("jsonl", lines("emb", vector={"tide": 1}, text="t")),
        ("json", json.dumps({"id": ["a", "b"], "embedding": ROWS})),
        ("json", json.dumps({"embedding": dict(zip("ab", ROWS, strict=True))})),
        ("json", json.dumps({"ids": ["a", "b"], "documents": ["x", "y"], "embeddings": ROWS})),
        ("jsonl", lines("dense").replace("[0.5, -1.0]", '["0.5", "-1"]')),
        ("csv", 'id,embedding\na,"[0.5, -1]"\nb,"[2,0.25]"\n'),
        ("tsv", "embedding\tid\ttext\n[0.5, -1]\ta\tx\n[2,0.25]\tb\ty\n"),
    ],
)
def test_a_field_gives_the_dense_vectors(suffix, content):
    Path(name := f"a.{suffix}").write_text(content)
    (chunk,) = formats.read(name, dense=True)
    assert dense_of([chunk]) == dict(zip("ab", ROWS, strict=True))
    assert chunk.metadata is None


def test_a_parquet_column_gives_the_dense_vectors():
    arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    for kind in (arrow.list_(arrow.float64()), arrow.large_list(arrow.float32())):
        columns = {"id": [1, 2, 3], "embedding": arrow.array([*ROWS, None], kind)}
        parquet.write_table(arrow.table(columns), "a.parquet")
        assert dense_of(formats.read("a.parquet", dense=True)) == {1: ROWS[0], 2: ROWS[1], 3: None}


@pytest.mark.parametrize("mark", [{}, {"$swdb": 1}])
def test_unless_asked_for_such_a_field_stays_metadata(caplog, mark):
    Path("a.jsonl").write_text(lines("dense", text="t", **mark))
    (chunk,) = formats.read("a.jsonl")
    assert (chunk.dense, chunk.metadata) == (None, [{"dense": row} for row in ROWS])
    assert "--dense 2" in caplog.text


@pytest.mark.parametrize("value", ['"[1 2]"', "[1, NaN]", "[1, null]", "[]", '{"0": 1}', "7"])
def test_a_bad_dense_vector_names_its_line(value):
    Path("a.jsonl").write_text(lines("dense") + f'{{"id": "c", "dense": {value}}}\n')
    with pytest.raises(swdb.InputError, match=r"a\.jsonl: line 3: .*dense vector"):
        list(formats.read("a.jsonl", dense=True))


@settings(max_examples=15)
@given(arrays(np.uint32, 40, elements=st.integers(0, 2**32 - 1), fill=st.nothing()))
def test_written_dense_vectors_come_back_bit_for_bit(bits):
    # The shortest form of this float32 reads back as its neighbour by way of a float64.
    dense = np.nan_to_num(np.append(bits, np.uint32([0x15AE43FD, 0x80000000])).view(np.float32))
    records = [with_dense(swdb.Record(1, {}, None, None), dense), swdb.Record(2, {}, None, None)]
    with open("a.jsonl", "w") as file:
        formats.write(records, file)
    (chunk,) = formats.read("a.jsonl")
    assert (chunk.dense[0].tobytes(), chunk.dense[1]) == (dense.tobytes(), None)


@pytest.mark.parametrize("form", [MATRIX, MATRIX.astype(">f8"), np.asfortranarray(MATRIX, "i2")])
def test_the_rows_of_arrays_are_records_or_go_to_those_of_other_files(form):
    np.save("a.npy", form[:3])
    with gzip.open("b.npy.gz", "wb") as file:
        np.save(file, form[3:])
    found = dense_of(formats.read("a.npy", "b.npy.gz", dense=True, first_id=7))
    assert found == dict(enumerate(MATRIX.tolist(), 7))
    Path("a.jsonl").write_text('{"id": "v", "text": "t"}\n{"id": "w", "year": 1}\n')
    Path("b.csv").write_text("id\nx\n")
    Path("c.txt").write_text("y\nz\n")
    reader = FileReader(
        ["a.npy", "a.jsonl", "b.csv", "c.txt", "b.npy.gz"], 0, ReadOptions(dense=True)
    )
    reader.most_rows = 2
    assert dense_of(reader.chunks()) == dict(zip("vwxyz", MATRIX.tolist(), strict=True))


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(MATRIX[:4]), "ids.txt: line 5: no row is left"),
        (saved(np.ones((6, 2))), "6 rows and only 5 records"),
        (saved(MATRIX * [[1], [1], [1], [np.inf], [1]]), "a.npy: row 3: value 0"),
        (saved(MATRIX)[:-1], "cut off"),
        (saved(MATRIX) * 2, "more data follows"),
        (saved(MATRIX[None]), r"shape \(1, 5, 2\)"),
        (saved(MATRIX.astype(str)), "2-D array of numbers"),
        (saved(MATRIX.astype(object)), "not a valid .npy file"),
        (saved(MATRIX).replace(b"(5,", b"((,"), "not a valid .npy file"),
        (b"", "not a valid .npy file"),
    ],
    ids=range(10),
)
def test_an_array_that_is_broken_or_does_not_pair_up_is_refused(content, cause):
    Path("a.npy").write_bytes(content)
    Path("ids.txt").write_text("v\nw\nx\ny\nz\n")
    with pytest.raises(swdb.InputError, match=cause):
        list(formats.read("ids.txt", "a.npy", dense=True))


def test_a_chunk_has_its_own_copy_of_the_dense_vectors():
    matrix = MATRIX.copy()
    chunk = formats.Chunk.of(range(5), dense=matrix)
    matrix[:] = 0
    assert dense_of([chunk.take([4, 0])]) == {4: [9, 10], 0: [1, 2]}
