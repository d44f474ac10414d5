import numpy as np
from model import kinds_of

from swdb_native.dense import codes
from swdb_native.dense.rotation import padded


def test_a_dense_search_finds_rows_in_every_chunk_of_the_codes(db):
    size = 8
    edge = codes.CODE_ROWS * codes.blocks_in_chunk(padded(size))
    vectors = np.random.default_rng(0).normal(size=(edge + 1000, size)).astype(np.float32)
    docs = db.collection(dense=size, index="flat")
    docs.add(range(len(vectors)), dense=vectors)
    assert kinds_of(docs) == ["flat"]
    for id in (0, 999, edge - 1, edge, len(vectors) - 1):
        assert docs.search(dense=vectors[id], k=1, recall=0.999)[0].id == id
