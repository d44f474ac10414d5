import numpy as np
import pytest
from model import settings_for

from swdb.indexing import budget
from swdb.merging import policy


def test_a_segment_without_sketches_is_searched_together_with_one_that_has_them(
    db, corpus, monkeypatch
):
    def design(counts, params, allowed):
        """A tight budget can leave room for sketches in one segment and not in another."""
        return budget.Design(counts.entries, has_sketches=counts.rows == 5000)

    monkeypatch.setattr(budget, "design", design)
    documents, queries = corpus[0][:9500], corpus[1]
    docs = db.collection(build=settings_for("wave"))
    docs.add(range(5000), documents[:5000])
    docs.add(range(5000, 9500), documents[5000:])
    monkeypatch.setattr(policy, "MOST_ROWS", 5000)
    docs.optimize()
    segments = sorted((x["methods"]["0.95"], x["rows"]) for x in docs.stats()["segments"])
    assert segments == [("accumulation", 4500), ("accumulation", 5000)]
    truths, found = (queries @ documents.T).toarray(), 0
    for hits, truth in zip(docs.search_batch(queries, recall=0.95), truths, strict=True):
        ids = [hit.id for hit in hits]
        assert [hit.score for hit in hits] == pytest.approx(truth[ids].tolist(), rel=1e-5)
        found += np.isin(ids, np.argsort(-truth)[:10]).sum()
    assert found >= 0.93 * 10 * len(truths)
