import numpy as np
import pytest
from model import filled
from ranking_model import hybrid_scores, listed


@pytest.mark.parametrize("group_size", [1, 2])
def test_groups_without_dense_vectors_are_found_behind_one_large_group(db, kind, group_size):
    """The first list of sparse hits has only the large group, and no dense bound leads further."""
    ids, query, dense = range(300), {1: 1.0}, np.float32([1, 0])
    vectors = [{1: 300.0 - id} for id in ids]
    metadata = [{"doc": 0 if id < 200 else id // 2} for id in ids]
    docs = filled(db, kind, ids, vectors, metadata=metadata, dense=2)
    docs.add("dense", {1: 1.0}, dense=dense)
    records, options = list(docs.scan()), {"group_by": "doc", "group_size": group_size}
    truth = hybrid_scores(records, query, dense, "cosine", 0.5)
    hits = docs.search(query, 5, dense=dense, alpha=0.5, recall=1.0, **options)
    assert [hit.id for hit in hits] == listed(records, truth, 5, **options)
