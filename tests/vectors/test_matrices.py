import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import sparse

from swdb.errors import InputError
from swdb.vectors import one_vector, to_batch

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
describe = "record {}".format


class Tensor:
    """As much of torch's tensor as is read, with its refusals."""

    __module__ = "torch"

    def __init__(self, data, *, bfloat16=False, grad=False, device="cpu"):
        self.data, self.shape, self.ndim, self.layout = data, data.shape, data.ndim, "torch.strided"
        self.bfloat16, self.grad, self.device = bfloat16, grad, device

    def but(self, **changes):
        other = object.__new__(Tensor)
        vars(other).update(vars(self), **changes)
        return other

    def detach(self):
        return self.but(grad=False)

    def cpu(self):
        return self.but(device="cpu")

    def float(self):
        return self.but(bfloat16=False)

    def is_floating_point(self):
        return self.data.dtype.kind == "f"

    def element_size(self):
        return 2 if self.bfloat16 else self.data.itemsize

    def numpy(self, force=False):
        if self.bfloat16 or (not force and (self.grad or self.device != "cpu")):
            raise TypeError("cannot convert to NumPy")
        return self.data


def sparse_tensor(layout, shape, **parts):
    methods = {name: lambda part=part: Tensor(np.asarray(part)) for name, part in parts.items()}
    return Tensor(np.empty(0)).but(layout=f"torch.sparse_{layout}", shape=shape, **methods)


def torch_forms(dense):
    coo, csr, csc = sparse.coo_array(dense), sparse.csr_array(dense), sparse.csc_array(dense)
    shape = dense.shape
    return [
        Tensor(dense, bfloat16=dense.dtype.kind == "f", grad=True, device="cuda"),
        sparse_tensor("coo", shape, _indices=coo.coords, _values=coo.data),
        sparse_tensor("coo", shape, _indices=[range(len(dense))], _values=dense),
        sparse_tensor(
            "csr", shape, crow_indices=csr.indptr, col_indices=csr.indices, values=csr.data
        ),
        sparse_tensor(
            "csc", shape, ccol_indices=csc.indptr, row_indices=csc.indices, values=csc.data
        ),
    ]


def rows_of(batch):
    assert (batch.terms.dtype, batch.weights.dtype) == (np.int64, np.float32)
    return [
        sorted(zip(row.terms.tolist(), row.weights.tolist(), strict=True))
        for row in (batch.slice(i, i + 1) for i in range(len(batch)))
    ]


@seeded
@given(
    arrays(
        st.sampled_from(["f4", "f8", "i1", "i8"]),
        array_shapes(min_dims=2, max_dims=2, max_side=6),
        elements=st.sampled_from([0, 0, 1, -2, 100]),
    )
)
def test_every_kind_of_matrix_gives_the_same_rows(dense):
    expected = [[(term, weight) for term, weight in enumerate(row) if weight] for row in dense]
    matrices = [dense, np.asfortranarray(dense), dense.astype(object), *torch_forms(dense)]
    matrices.append(sparse.bsr_array(dense, blocksize=(len(dense), 1)))
    for cls in sparse.coo_array, sparse.coo_matrix:
        matrices += map(cls(dense).asformat, ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"])
    for matrix in matrices:
        assert rows_of(to_batch(matrix, describe)) == expected

    first = dense[0]
    rows = [first, dense[:1], sparse.csr_matrix(dense[:1]), *torch_forms(dense[:1]), Tensor(first)]
    rows += [sparse.coo_array(first), sparse.dok_array(first)]
    rows.append({"indices": Tensor(np.arange(len(first))), "values": Tensor(first, grad=True)})
    assert rows_of(to_batch(rows, describe)) == expected[:1] * len(rows)
    for row in rows:
        assert rows_of(one_vector(row, "query")) == expected[:1]


@pytest.mark.parametrize("width", [9, 2**63 - 1])
@pytest.mark.parametrize("dtype", ["i1", "i8", "f4"])
def test_repeats_are_summed_without_overflow_or_mutation(dtype, width):
    last = width - 1
    data, terms = np.array([100, 7, 100, 1, -7], dtype), [last, 2, last, 0, 2]
    for matrix in (
        sparse.csr_array((data, terms, [0, 5]), shape=(1, width)),
        sparse.coo_array((data, ([0] * 5, terms)), shape=(1, width)),
    ):
        before = pickle.dumps(matrix)
        assert rows_of(to_batch(matrix, describe)) == [[(0, 1), (last, 200)]]
        assert rows_of(one_vector(matrix, "query")) == [[(0, 1), (last, 200)]]
        assert pickle.dumps(matrix) == before
    tensor = sparse_tensor("coo", (2, width), _indices=[[1, 1, 1, 0, 1], terms], _values=data)
    assert rows_of(to_batch(tensor, describe)) == [[(0, 1)], [(last, 200)]]


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_array])
def test_repeated_booleans_mean_what_they_do_to_scipy(kind):
    data = np.array([True, True, False, True, False, False])
    matrix = kind((data, [0, 0, 1, 1, 1, 1], [0, 4, 6]), shape=(2, 2))
    expected = rows_of(to_batch(matrix.toarray(), describe))
    assert rows_of(to_batch(matrix, describe)) == expected
    assert rows_of(to_batch(matrix.tocoo(), describe)) == expected


def test_a_sum_past_int64_does_not_wrap():
    matrix = sparse.coo_array(([2**62] * 4, ([0] * 4, [1] * 4)))
    assert rows_of(to_batch(matrix, describe)) == [[(1, 2.0**64)]]


def test_a_bad_weight_names_its_row_and_term():
    matrix = sparse.csr_array(np.array([[1, 0], [0, 0], [0, np.nan]]))
    with pytest.raises(InputError, match="record 2: the weight of 1 is NaN"):
        to_batch(matrix, describe)
    with pytest.raises(InputError, match="real numbers, not complex"):
        to_batch(matrix.astype(complex), describe)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    "damage",
    [
        lambda m: m.indptr.put(-1, 10**6),
        lambda m: m.indptr.put(0, 1),
        lambda m: m.indptr.put(-1, -1),
        lambda m: m.indices.put(0, -1),
        lambda m: m.indices.put(0, 10**6),
        lambda m: setattr(m, "indptr", m.indptr[:-1]),
        lambda m: setattr(m, "data", m.data[:-1]),
        lambda m: setattr(m, "indices", m.indices + 0.5),
    ],
)
def test_an_inconsistent_matrix_is_refused(layout, damage):
    matrix = sparse.coo_array(np.array([[1.0, 0, 2, 0, 3]])).asformat(layout)
    damage(matrix)
    with pytest.raises(InputError, match="malformed"):
        to_batch(matrix, describe)
    with pytest.raises(InputError, match=r"query: .*malformed"):
        one_vector(matrix, "query")


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_a_matrix_may_be_empty(shape):
    for matrix in np.zeros(shape), sparse.csr_array(shape), sparse.coo_array(shape):
        assert rows_of(to_batch(matrix, describe)) == [[]] * shape[0]


def test_masked_weights_are_absent():
    matrix = np.ma.masked_invalid([[1.0, np.nan]])
    assert rows_of(to_batch(matrix, describe)) == [[(0, 1)]]


def test_the_weights_of_a_canonical_matrix_are_not_copied():
    matrix = sparse.csr_array(np.eye(3, dtype=np.float32))
    assert np.shares_memory(to_batch(matrix, describe).weights, matrix.data)
