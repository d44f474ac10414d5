"""Storing and reading dense vectors: the forms that are accepted, and those that are refused."""

import copy
import pickle
import sys
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse

import swdb
from swdb.segments import lookup
from swdb.vectors.dense import check_dense, check_dense_rows
from swdb_native.base.chunked import CHUNK_BYTES, SLACK
from swdb_native.rows import rows

MATRIX = np.array([[1, 2, 3], [0, 0, 4]], np.float32)
GOOD = [1.0, 2.0, 3.0]


def stored(collection):
    return [None if x.dense is None else x.dense.tolist() for x in collection.scan()]


@pytest.mark.parametrize(
    "form",
    [
        MATRIX,
        *(MATRIX.astype(x) for x in ("f2", ">f4", "f8", np.longdouble, "i1", "u8", object)),
        np.asfortranarray(MATRIX),
        np.repeat(MATRIX, 2, axis=1)[:, ::2],
        np.frombuffer(b"?" + MATRIX.tobytes(), np.float32, offset=1).reshape(2, 3),
        np.ma.masked_array(MATRIX),
        MATRIX.view(np.matrix),
        MATRIX.tolist(),
        list(MATRIX),
        [(Fraction(1), 2, 3.0), MATRIX[1:]],
        iter(MATRIX),
    ],
)
def test_every_form_stores_the_same_vectors(db, form):
    collection = db.collection(dense=3, precision="int8")
    collection.add(["a", 2], dense=form)
    assert stored(collection) == MATRIX.tolist()
    assert collection["a"] == ("a", {}, None, None)
    assert collection["a"].dense.dtype == np.float32


def test_a_column_of_a_data_frame_is_accepted_but_not_the_frame(db):
    pd, collection = pytest.importorskip("pandas"), db.collection(dense=3)
    collection.add([0, 1], dense=pd.Series(list(MATRIX), index=[7, 0]))
    collection.add([2, 3], dense=pd.Series(list(MATRIX)).to_numpy())
    collection.add([4, 5, 6], dense=pd.Series([pd.NA, GOOD, np.nan]))
    with pytest.raises(swdb.InputError, match="data frame"):
        collection.add([7, 8], dense=pd.DataFrame(MATRIX))
    assert stored(collection) == [*2 * MATRIX.tolist(), None, GOOD, None]


def test_tensors_are_accepted(db):
    torch = pytest.importorskip("torch")
    collection, tensor = db.collection(dense=3), torch.tensor(MATRIX, requires_grad=True)
    collection.add([0, 1], dense=tensor)
    collection.add([2, 3], dense=list(tensor.to(torch.bfloat16)))
    collection.add(4, dense=tensor[0])
    assert stored(collection) == [*2 * MATRIX.tolist(), GOOD]
    with pytest.raises(swdb.InputError, match="record 5: a sparse matrix"):
        collection.add([5, 6], dense=tensor.to_sparse())


def test_a_record_may_lack_a_dense_vector(db):
    collection = db.collection(dense=3)
    collection.add([0, 1, 2], [{1: 1}, None, {2: 1}], dense=[None, GOOD, None])
    collection.add(3, {1: 2})
    collection.add([], dense=np.empty((0, 3)))
    assert stored(collection) == [None, GOOD, None, None]


@pytest.mark.parametrize(
    ("vector", "cause"),
    [
        ([1, 2], "has 2 values, but those of the collection have 3"),
        ([], "has 0 values"),
        ([1, np.nan, 3], "value 1 of the dense vector is NaN"),
        (np.ma.masked_array(GOOD, [0, 0, 1]), "value 2 of the dense vector is NaN"),
        ([1, 2, -np.inf], "value 2 of the dense vector is infinite"),
        ([1e39, 2, 3], "too large for a float32"),
        ([10**400, 2, 3], "too large for a float32"),
        ([0, -0.0, 1e-60], "all zeros"),
        ([1, None, 3], "real numbers, not None"),
        ([1, "2", 3], "real numbers, not '2'"),
        ([1j, 2, 3], "real numbers"),
        ([True, False, True], "real numbers"),
        ([1, [2], 3], "flat list"),
        (MATRIX, r"shape \(2, 3\)"),
        ({0: 1, 1: 2, 2: 3}, "list or a 1-D array"),
        ({1, 2, 3}, "list or a 1-D array"),
        (bytearray(b"abc"), "list or a 1-D array"),
        ("abc", "list or a 1-D array"),
        (scipy.sparse.csr_array(MATRIX[:1]), "sparse matrix"),
    ],
)
def test_a_bad_vector_is_refused_and_its_record_named(db, vector, cause):
    collection = db.collection(dense=3)
    collection.add("b", dense=GOOD)
    for write in (
        lambda: collection.upsert(["a", "b"], dense=[GOOD, vector]),
        lambda: collection.upsert("b", dense=vector),
        lambda: collection.update("b", dense=vector),
    ):
        with pytest.raises(swdb.InputError, match=f"^record 'b': .*{cause}.*nothing was written"):
            write()
    assert stored(collection) == [GOOD]


@pytest.mark.parametrize(
    ("dense", "cause"),
    [
        (np.array([GOOD, [1, 2, np.nan]]), "record 'b': value 2"),
        (np.array([GOOD, [0, 0, 0]]), "record 'b': .* all zeros"),
        (np.array([GOOD, [1, "2", 3]], object), "record 'b': .* real numbers"),
        (MATRIX.T, "record 'a': the dense vector has 2 values"),
        (MATRIX[:1], "there are 2 ids, but 1 dense vectors"),
        (MATRIX[None], r"shape \(1, 2, 3\)"),
        (GOOD, "single vector"),
        ({"a": GOOD, "b": GOOD}, "2-D array"),
    ],
)
def test_a_bad_batch_is_refused(db, dense, cause):
    collection = db.collection(dense=3)
    with pytest.raises(swdb.InputError, match=cause):
        collection.add(["a", "b"], dense=dense)
    assert len(collection) == 0


def test_a_collection_without_the_setting_refuses_dense_vectors(db):
    collection = db.collection()
    collection.add([0], [{1: 1}], dense=[None])
    with pytest.raises(swdb.InputError, match=r"record 1: .* no dense vectors.* dense=3"):
        collection.add([1, 2], dense=MATRIX)


def test_extreme_values_keep_their_bits_and_get_a_true_norm(db):
    collection, limits = db.collection(dense=2, metric="dot"), np.finfo(np.float32)
    vectors = np.array([[0, -0.0], [limits.max, limits.min], [limits.smallest_subnormal, 0]], "f4")
    collection.add(range(3), dense=vectors)
    assert np.stack([x.dense for x in collection.scan()]).tobytes() == vectors.tobytes()
    with db._store.read() as reader:
        view = collection._collection.view(reader)
        norms = [rows.dense_norm(lookup._row(view, serial)) for serial in range(3)]
    assert norms == np.linalg.norm(vectors.astype(float), axis=1).tolist()


def test_the_largest_dense_vector_fits_any_row(db):
    assert rows.most_bytes(1, rows.MAX_TERMS, 2**16, 16_384) + SLACK < CHUNK_BYTES
    collection, dense = db.collection(dense=16_384), np.arange(16_384.0)
    collection.add("i" * 400, dense=dense)
    assert (collection["i" * 400].dense == dense).all()


def test_update_keeps_replaces_or_clears_the_dense_vector(db):
    collection = db.collection(dense=3)
    collection.add([0, 1, 2, 3], [{1: 1}] * 4, dense=[GOOD] * 4)
    collection.update(0, vector={2: 1}, metadata={"a": 1}, text="new")
    collection.update(1, dense=[3, 2, 1])
    collection.update(2, dense=None)
    collection.upsert([3, 4, 4], [{1: 1}] * 3, dense=[None, GOOD, [4, 4, 4]])
    collection.optimize()
    assert stored(collection) == [GOOD, [3, 2, 1], None, None, [4, 4, 4]]
    assert collection[1].vector == collection[2].vector == {1: 1}


def test_a_record_stays_a_tuple_of_four_and_its_copies_keep_the_dense_vector(db):
    collection = db.collection(dense=3)
    collection.add(1, {5: 1}, texts="t", dense=GOOD)
    record, plain = collection[1], swdb.Record(1, {5: 1.0}, None, "t")
    assert plain.dense is None
    copies = [record, copy.copy(record), copy.deepcopy(record), record._replace(id=1)]
    copies += [pickle.loads(pickle.dumps(record, x)) for x in range(pickle.HIGHEST_PROTOCOL + 1)]
    if sys.version_info >= (3, 13):
        copies.append(copy.replace(record, id=1))
    for x in copies:
        assert isinstance(x, swdb.Record)
        assert (x, repr(x), x.dense.tolist()) == (plain, repr(plain), GOOD)
    record.dense[0] = 9
    assert stored(collection) == [GOOD]


def test_the_settings_come_back_and_cannot_change(db):
    for name, given in enumerate([{}, {"dense": 3}, {"dense": np.int8(3), "metric": "dot"}]):
        settings = db.collection(str(name), **given).settings
        assert given.items() <= settings.items()
        assert db.collection(f"copy {name}", **settings).settings == settings
    for name, given in [("0", {"dense": 3}), ("0", {"metric": "cosine"}), ("2", {"dense": 4})]:
        with pytest.raises(swdb.InputError, match="was made with"):
            db.collection(name, **given)


@pytest.mark.parametrize(
    "settings",
    [
        *({"dense": x} for x in (0, 16_385, True, 3.0, "", "384", "bm25", [3])),
        {"dense": 3, "metric": "l2"},
        {"metric": "cosine"},
        {"dense_size": 3},
    ],
)
def test_bad_settings_are_refused(db, settings):
    with pytest.raises(swdb.InputError, match=list(settings)[-1]):
        db.collection(**settings)
    assert db.collections() == []


def test_an_array_at_an_odd_address_is_aligned_for_the_kernels():
    odd = np.frombuffer(b"\0" + MATRIX.tobytes(), np.float32, offset=1).reshape(MATRIX.shape)
    vectors = [check_dense(odd[0], None, "it"), *check_dense_rows(odd, None, str)]
    assert [x.flags.aligned for x in vectors] == [True] * 3
    assert np.array_equal(vectors, MATRIX[[0, 0, 1]])
