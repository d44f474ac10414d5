import pytest
from model import kinds_of

from swdb.search import groups


@pytest.mark.parametrize("count", [groups._FEW_GROUPS, groups._FEW_GROUPS + 1])
def test_a_small_segment_does_not_limit_the_groups_of_a_large_one(db, count):
    docs, ids = db.collection(), range(count)
    docs.add(ids, [{1: 1.0 + id} for id in ids], metadata=[{"doc": id} for id in ids])
    docs.add("new", {1: 0.5}, metadata={"doc": "new"})
    assert kinds_of(docs) == ["buffer", "flat"]
    for k in (10, count + 5):
        hits = docs.search({1: 1.0}, k, group_by="doc")
        assert [hit.id for hit in hits] == [*reversed(ids), "new"][:k]
