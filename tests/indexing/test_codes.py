import numpy as np
import pytest
import scipy.linalg

import swdb
from swdb.indexing import codes

MULTIPLIER = 0x2545F4914F6CDD1D


def rotated(vectors, width):
    """The rotation, written from the page on the file format."""
    values = np.pad(vectors, ((0, 0), (0, width - vectors.shape[1])))
    for turn in range(4):
        words = [(turn * width + i + 1) * MULTIPLIER % 2**64 for i in range(width)]
        signs = [-1 / 8 if (x ^ x >> 29) * MULTIPLIER % 2**64 >> 63 else 1 / 8 for x in words]
        runs = (values * signs).reshape(len(values), -1, 64) @ scipy.linalg.hadamard(64)
        values = runs.transpose(0, 2, 1).reshape(len(values), width)
    return values


@pytest.mark.parametrize("metric", ["cosine", "dot"])
def test_the_stored_codes_are_as_the_format_describes(db, metric):
    vectors = np.random.default_rng(0).normal(0.5, 1, (160, 130)).astype(np.float32).astype(float)
    docs = db.collection(dense=130, metric=metric)
    docs.add(range(160), dense=vectors)
    with db._store.read() as reader:
        arrays = docs._collection.view(reader).segments[0].segment.arrays
        blocks, centre = arrays["codes"].read(np.uint8).reshape(5, -1), arrays["centre"].read(float)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        assert centre[0] == pytest.approx(0 if metric == "cosine" else lengths.max())
        turned = rotated(vectors / (centre[0] or lengths), 192)
        assert centre[1:] == pytest.approx(turned.mean(0))
        residuals = turned - centre[1:]
        scales, alongs = np.hstack(blocks[:, :256].view(np.float32).reshape(5, 2, 32))
        assert scales == pytest.approx((residuals**2).sum(1) / abs(residuals).sum(1))
        assert alongs == pytest.approx(residuals @ centre[1:])
        stripes = np.hstack(blocks[:, 256:].reshape(5, 24, 32))
        assert (np.unpackbits(stripes.T, axis=1, bitorder="little") == (residuals > 0)).all()


def test_a_check_notices_codes_that_do_not_belong_to_the_vectors(tmp_path, monkeypatch):
    true_codes = codes._codes
    with swdb.open(tmp_path) as db:
        with monkeypatch.context() as patch:
            patch.setattr(codes, "_codes", lambda *given: true_codes(*given) ^ np.uint8(1))
            db.collection(dense=2).add(range(200), dense=np.arange(1, 401).reshape(200, 2))
        assert "disagree with their codes" in str(db.check())
