import struct
import tracemalloc

import numpy as np
import pytest
from csr_files import csr_bytes, raw_csr
from scipy import sparse

from swdb.errors import InputError
from swdb.formats import csr
from swdb.formats.csr import CsrFile
from swdb.vectors import to_batch

OFFSETS = [0, 2, 2, 5, 6]
INDICES = [1, 3, 9, 0, 4, 4]
WEIGHTS = [1.0, -2.0, 0.5, 0.0, 3.0, 4.0]


def sample(offsets=OFFSETS, indices=INDICES, weights=WEIGHTS, columns=10):
    return raw_csr(columns, offsets, indices, weights)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "docs.csr"


def batches(path, rows=1000, **limits):
    return (batch for batch, _ in CsrFile(path, "docs.csr").batches(rows, **limits))


def read(path, content, **limits):
    path.write_bytes(content)
    return [list(batch) for batch in batches(path, **limits)]


@pytest.mark.parametrize(("rows", "non_zeros"), [(1, 999), (7, 999), (999, 1), (5, 12), (999, 999)])
def test_slices_keep_to_their_limits_and_add_up_to_the_file(path, rows, non_zeros):
    dense = np.random.default_rng(0).random((50, 20), np.float32)
    matrix = sparse.csr_array(dense * (dense < 0.15))
    slices = read(path, csr_bytes(matrix), rows=rows, non_zeros=non_zeros)
    assert [row for part in slices for row in part] == list(to_batch(matrix, str))
    assert all(len(x) <= rows and (sum(map(len, x)) <= non_zeros or len(x) == 1) for x in slices)


def test_rows_may_be_empty_or_unsorted_and_weights_zero_or_negative(path):
    assert read(path, sample()) == [[{1: 1, 3: -2}, {}, {9: 0.5, 4: 3}, {4: 4}]]


def test_a_file_may_have_no_rows_or_no_entries(path):
    assert read(path, raw_csr(0, [0], [], [])) == []
    assert read(path, raw_csr(0, [0, 0, 0], [], [])) == [[{}, {}]]


def test_the_largest_index_is_read(path):
    assert read(path, raw_csr(2**40, [0, 2], [2**31 - 1, 0], [1, 2])) == [[{2**31 - 1: 1, 0: 2}]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the file is empty"),
        (sample()[:10], "cut off inside its 24-byte header"),
        (sample()[:-1], "cut off: it has 111 bytes, but 4 rows with 6 non-zeros take 112"),
        (sample() + b"\n", "too long"),
        (struct.pack("<3q", 2**47, 10, 2**47), "cut off"),
        (struct.pack("<3q", -1, 10, 0), "not a BigANN"),
        (struct.pack(">3q", 4, 10, 6) + sample()[24:], "not a BigANN"),
        (b'{"id": "a", "vector": {"tide": 1.0}}\n', "not a BigANN"),
        (sample(offsets=[1, 2, 2, 5, 6]), "offsets run from 1 to 6"),
        (sample(offsets=[0, 2, 2, 5, 5]), "offsets run from 0 to 5"),
        (sample(offsets=[0, 2, 1, 5, 6]), "row 1: its offsets, 2 and 1,"),
        (sample(offsets=[0, 2, 2, 7, 6]), "row 2: its offsets, 2 and 7,"),
        (sample(offsets=[0, 2, -(2**63), 5, 6]), "row 1: its offsets"),
        (sample(indices=[1, 3, -9, 0, 4, 4]), "row 2: the index -9 is negative"),
        (sample(indices=[1, 3, 9, 0, 4, 10]), "row 3: the index 10 is past the header's 10 col"),
        (sample(indices=[1, 1, 2, 3, 4, 5]), "row 0: the term 1 is listed twice"),
        (sample(indices=[1, 3, 9, 0, 9, 4]), "row 2: the term 9 is listed twice"),
        (sample(weights=[1, 1, np.nan, 1, 1, 1]), "row 2: the weight of 9 is NaN"),
        (sample(weights=[1, 1, 1, 1, 1, -np.inf]), "row 3: the weight of 4 is infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(path, content, cause):
    with pytest.raises(InputError, match=rf"docs\.csr: .*{cause}"):
        read(path, content, rows=2)


def test_a_row_too_long_to_be_real_is_refused_before_it_is_read(path, monkeypatch):
    monkeypatch.setattr(csr, "CHUNK_ENTRIES", 4)
    with pytest.raises(InputError, match="row 0: it has 6 entries, but the file has 5 columns"):
        read(path, sample(offsets=[0, 6], columns=5))


def test_a_file_that_shrinks_after_opening_is_refused(path):
    path.write_bytes(sample())
    file = CsrFile(path, "docs.csr")
    path.write_bytes(sample()[:-4])
    with pytest.raises(InputError, match="cut off while"):
        list(file.batches(9))


def test_memory_does_not_grow_with_the_file(path):
    rows = 200_000
    path.write_bytes(raw_csr(1, np.arange(rows + 1), np.zeros(rows), np.ones(rows)))
    tracemalloc.start()
    try:
        assert sum(map(len, batches(path, 2000))) == rows
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < path.stat().st_size / 10
