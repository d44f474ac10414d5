"""Writes BigANN `.csr` files, sound or not."""

import numpy as np


def raw_csr(columns, offsets, indices, weights):
    header = [len(offsets) - 1, columns, len(indices)]
    parts = [(header, "<i8"), (offsets, "<i8"), (indices, "<i4"), (weights, "<f4")]
    return b"".join(np.asarray(values, dtype).tobytes() for values, dtype in parts)


def csr_bytes(matrix):
    return raw_csr(matrix.shape[1], matrix.indptr, matrix.indices, matrix.data)
