import gzip
import io
import json
import random
import struct
import sys
import tarfile
import tracemalloc
from contextlib import suppress
from datetime import UTC
from itertools import repeat

import numpy as np
import pytest
import zstandard
from csr_files import csr_bytes
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import swdb
from swdb import formats
from swdb.formats import jsonl, npz, reading, streams

ROWS = [{1: 0.5, 7: -2.0}, {}, {3: 4.0}, {0: 1.0, 3: 0.25, 9: 8.0}]
MATRIX = sparse.csr_array([[row.get(i, 0) for i in range(10)] for row in ROWS], dtype=np.float32)
OBJECTS = [
    {"id": "a", "vector": {"tide": 1.5, ":": 2, "潮": 0.5}, "contents": "é: 🌊", "year": 2024},
    {"id": 2, "vector": {"indices": 1.0, "values": 2.0}, "contents": "", "tags": [{"a": None}]},
]
RECORDS = [
    ("a", {"tide": 1.5, ":": 2, "潮": 0.5}, {"year": 2024}, "é: 🌊"),
    (2, {"indices": 1.0, "values": 2.0}, {"tags": [{"a": None}]}, ""),
]


def lines(objects, **options):
    return "".join(json.dumps(x, **{"ensure_ascii": False} | options) + "\n" for x in objects)


def changed(change):
    return lines([dict(change(*item) for item in x.items()) for x in OBJECTS]).encode()


def saved(matrix, **options):
    sparse.save_npz(file := io.BytesIO(), matrix, **options)
    return file.getvalue()


def seismic(rows):
    packed = (struct.pack(f"<I{len(x)}I{len(x)}f", len(x), *x, *x.values()) for x in rows)
    return struct.pack("<I", len(rows)) + b"".join(packed)


def tar(**members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            (info := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


def parquet(columns):
    arrow, file = pytest.importorskip("pyarrow"), io.BytesIO()
    pytest.importorskip("pyarrow.parquet").write_table(arrow.table(columns), file)
    return file.getvalue()


COLUMNS = [{"indices": list(row), "values": list(row.values())} for row in ROWS]
MATRICES = {
    "csr": csr_bytes(MATRIX),
    "seismic": seismic(ROWS),
    "npz": saved(MATRIX),
    "npz, not compressed": saved(MATRIX.astype(np.float64), compressed=False),
    "npz by columns": saved(MATRIX.tocsc()),
    "npz of coordinates": saved(MATRIX.T.tocsr().tocoo().T),
    "json objects": lines({"vector": row} for row in ROWS).encode(),
    "json pairs": lines({"vector": list(row.items())} for row in ROWS).encode(),
    "json columns": lines(COLUMNS).encode(),
    "json nested columns": lines({"vector": x} for x in COLUMNS).encode(),
    "json columns of strings": lines(
        {k.upper(): list(map(str, v)) for k, v in x.items()} for x in COLUMNS
    ).encode(),
}
WRAPPINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "gzip members": lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:]),
    "zstandard frames": lambda data: zstandard.compress(data[:9]) + zstandard.compress(data[9:]),
    "tar.gz": lambda data: gzip.compress(tar(data=data)),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("form", MATRICES)
def test_the_same_vectors_come_from_every_format(read, monkeypatch, form, wrapping):
    monkeypatch.setattr(reading, "CHUNK_ROWS", 3)
    monkeypatch.setattr(npz, "_STEP", 4)
    found = read(WRAPPINGS[wrapping](MATRICES[form]), first_id=5)
    assert found == [(id, row, None, None) for id, row in enumerate(ROWS, 5)]


def test_parquet_has_vectors_as_columns_maps_or_structs(read):
    arrow = pytest.importorskip("pyarrow")
    maps = arrow.array(
        [list(row.items()) for row in ROWS], arrow.map_(arrow.int32(), arrow.float32())
    )
    for columns in (
        {"indices": [x["indices"] for x in COLUMNS], "values": [x["values"] for x in COLUMNS]},
        {"vector": COLUMNS},
        {"vector": maps},
        {"vector": [{str(term): x for term, x in row.items()} for row in ROWS]},
    ):
        found = read(parquet(columns | {"ID": list("abcd"), "year": [1, None, None, 4]}))
        assert found == list(
            zip("abcd", ROWS, [{"year": 1}, None, None, {"year": 4}], repeat(None))
        )


def test_a_missing_extra_names_its_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(swdb.InputError, match=r"pip install '\.\[parquet\]'"):
        read(b"PAR1\0")


CLEAN = lines(OBJECTS)
AS_SAVED = {
    "escaped": lines(OBJECTS, ensure_ascii=True).encode(),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "joined files with marks": "".join(f"\ufeff{x}\n" for x in CLEAN.splitlines()).encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "blank lines": ("\n \n" + CLEAN.replace("\n", "\n\t\n")).encode(),
    "no final newline": CLEAN.rstrip().encode(),
    "array": json.dumps(OBJECTS).encode(),
    "pretty array": json.dumps(OBJECTS, indent=2).encode(),
    "pretty objects": lines(OBJECTS, indent=1, separators=(",", " : ")).encode(),
    "capitals": changed(lambda k, v: (k.upper() if k in ("id", "vector", "contents") else k, v)),
    "other names": changed(lambda k, v: ({"id": "_id", "contents": "text"}.get(k, k), v)),
    "quoted weights": changed(
        lambda k, v: (k, {t: str(x) for t, x in v.items()} if k == "vector" else v)
    ),
    "nested metadata": changed(
        lambda k, v: ("metadata", {k: v}) if k in ("year", "tags") else (k, v)
    ),
}


@pytest.mark.parametrize("block", [1, 7, 1000])
@pytest.mark.parametrize("way", AS_SAVED)
def test_files_as_people_save_them_give_the_clean_result(read, monkeypatch, way, block):
    monkeypatch.setattr(streams.Stream, "read", lambda self, size: self.file.read(block))
    assert read(AS_SAVED[way]) == RECORDS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'{"id": "b", "vector": {"x": 1}', "line 3: the file ends inside"),
        (b'{"id": "b", "vector": {"x": 1,}}', "line 3: not valid JSON"),
        (b'{"id": "b", "vector": {"x": 1, "x": 2}}', "line 3: the key 'x' is listed twice"),
        (b'{"id": "b", "vector": {"x": NaN}}', "line 3: the weight of 'x' is NaN"),
        (b'{"id": "b", "vector": {"x": "1,5"}}', "line 3: the weight of 'x' is '1,5'"),
        (b'{"id": "b", "vector": {"x": 1e99}}', "line 3: .* past the range"),
        (b'{"id": "b", "vector": [0.1, 0.2]}', "line 3: a plain list of numbers"),
        (b'{"id": "b", "indices": [1], "values": [1]}', "line 3: the term 1 is not a string"),
        (b'{"id": "b", "indices": [1, 1], "values": [1, 1]}', "line 3: .* listed twice"),
        (b'{"id": "b", "indices": [1], "values": []}', "line 3: .* differ in length"),
        (b'{"id": "b", "embedding": {}}', "line 3: a record needs .*'embedding'"),
        (b'{"id": "b", "ID": "c", "vector": {}}', "line 3: the keys 'id' and 'ID'"),
        (b'{"id": null, "vector": {}}', "line 3: the id must be"),
        (b'{"id": true, "vector": {}}', "line 3: the id must be"),
        (b'{"vector": {}}', "line 3: this record has no id"),
        (b'{"id": "b", "text": ["x"]}', "line 3: the text must be"),
        (b'{"id": "caf\xe9", "vector": {}}', "line 3: the byte 0xe9 is not valid UTF-8"),
        (b"17", "line 3: expected a record"),
        (b'{"a": ' + b"[" * 100_000, "line 3: .* nested too deeply"),
        (b'{"a": ' + b"9" * 5000 + b"}", "line 3: Exceeds the limit"),
        (b'{"$swdb": 1, "vector": {}, "id": {"$int": 5}}', "line 3: a tagged value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_line_is_named_with_its_cause(read, line, cause):
    with pytest.raises(swdb.InputError, match=f"file: {cause}"):
        read(b'{"id": "a", "vector": {"tide": 1}}\r\n\r\n' + line)


@pytest.mark.parametrize("wrapping", list(WRAPPINGS)[1:4])
def test_a_compressed_file_that_is_cut_off_is_refused(read, wrapping):
    with pytest.raises(swdb.InputError, match="file: "):
        read(WRAPPINGS[wrapping](CLEAN.encode())[:-2])


@pytest.mark.parametrize("length", [1024, 1100])
def test_an_archive_that_is_cut_off_between_members_is_refused(read, length):
    with pytest.raises(swdb.InputError, match="cut off"):
        read(tar(a=CLEAN.encode(), b=CLEAN.encode())[:length])


def test_ids_go_by_other_names_and_the_largest_weight_is_kept(read):
    largest = float(np.finfo(np.float32).max)
    assert read(b'{"qid": "q", "vector": {"a": 3.4028235e38}}') == [
        ("q", {"a": largest}, None, None)
    ]
    assert read(b"7\tmoon\n8\ttide", "a.txt") == [
        ("7", None, None, "moon"),
        ("8", None, None, "tide"),
    ]


def test_a_table_may_be_quoted_but_not_have_its_columns_swapped(read):
    assert read(b'"id"\t"text"\n"7"\t"a ""b"""', "a.tsv") == [("7", None, None, 'a "b"')]
    with pytest.raises(swdb.InputError, match="line 1: expected an id without spaces"):
        read(b"the moon\tq1", "a.tsv")


def test_a_record_that_never_ends_is_refused_at_a_limit(read, monkeypatch):
    monkeypatch.setattr(jsonl, "MOST_CHARACTERS", 1 << 20)
    with pytest.raises(swdb.InputError, match="line 1: the record has over"):
        read(zstandard.compress(b'{"text": "' + b"x" * (1 << 24)))


@pytest.mark.parametrize("data", [[True, True], [2**60 + 1, -(2**60)]])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_repeats_in_an_npz_are_summed_as_scipy_does(read, layout, data):
    kind = sparse.csc_array if layout == "csc" else sparse.csr_array
    matrix = kind((data, [0, 0], [0, 2]), shape=(1, 1)).asformat(layout)
    assert matrix.nnz == 2
    assert [record[1] for record in read(saved(matrix))] == [{0: matrix.toarray().item()}]


def test_no_pickle_is_loaded_from_an_npz(read):
    arrays = {"indptr": [0, 1], "indices": [0], "data": np.array([print], object)}
    np.savez(file := io.BytesIO(), format="csr", shape=[1, 1], **arrays)
    with pytest.raises(swdb.InputError, match="of type object"):
        read(file.getvalue())


@pytest.mark.parametrize(
    "content",
    [*MATRICES.values(), *AS_SAVED.values(), *(x(CLEAN.encode()) for x in WRAPPINGS.values())],
    ids=[*MATRICES, *AS_SAVED, *WRAPPINGS],
)
def test_any_change_gives_sound_records_or_an_input_error(read, content):
    chance, refused = random.Random(0), 0
    for _ in range(120):
        data, place = bytearray(content), chance.randrange(len(content))
        noise = chance.choice([chance.randbytes(1), b"\xff" * 4, bytes(4), b"", b'"', b"[", b"}"])
        data[place : place + chance.choice([0, 1, len(noise), 9999])] = noise
        refused += 1
        with suppress(swdb.InputError):
            for _, vector, _, _ in read(bytes(data)):
                assert np.isfinite(list((vector or {}).values())).all()
            refused -= 1
    assert refused


def test_memory_does_not_grow_with_json_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "CHUNK_ROWS", 100)
    line = lines([{"vector": {"tide": 1.0}, "text": "x" * 5000}])
    (tmp_path / "file").write_bytes(zstandard.compress(line.encode() * 300) * 30)
    tracemalloc.start()
    try:
        assert sum(len(chunk.ids) for chunk in formats.read(tmp_path / "file")) == 9000
        assert tracemalloc.get_traced_memory()[1] < 9000 * len(line) / 5
    finally:
        tracemalloc.stop()


names = st.sampled_from(["$bytes", "$dict", "$swdb", "id", "metadata", "indices", "7"]) | st.text()
values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | names
    | st.binary()
    | st.datetimes(timezones=st.sampled_from([None, UTC])).map(lambda x: x.replace(fold=0))
    | st.just(3000).map(lambda n: -1 << n),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=6,
)
weights = st.floats(width=32, allow_nan=False, allow_infinity=False).filter(bool)


@given(
    id=names | st.integers(),
    vector=st.dictionaries(names, weights, max_size=3)
    | st.dictionaries(st.integers(0, 2**63 - 1), weights, max_size=3),
    metadata=st.none() | st.dictionaries(names, values, max_size=3),
    text=st.none() | names,
)
def test_what_is_written_reads_back_equal(read, id, vector, metadata, text):
    formats.write([swdb.Record(id, vector, metadata, text)], file := io.StringIO())
    assert repr(read(file.getvalue().encode("ascii"))) == repr([(id, vector, metadata, text)])


@pytest.mark.parametrize(
    ("records", "file", "cause"),
    [
        ([], "out.jsonl", "open for writing text"),
        ([], io.BytesIO(), "open for writing text"),
        (None, io.StringIO(), "iterable of swdb.Record"),
        ([None], io.StringIO(), "record 0 must be"),
        ([swdb.Hit(1, 1.0, None, None)], io.StringIO(), "record 0 must be"),
    ],
)
def test_only_records_are_written_and_only_to_a_text_file(records, file, cause):
    with pytest.raises(swdb.InputError, match=cause):
        formats.write(records, file)
