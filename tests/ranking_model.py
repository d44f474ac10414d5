"""Dense, hybrid, grouped and paged search by brute force, written from the manual."""

import numpy as np
from filter_model import matches
from model import scores

FUSED_RANKS = 1000


def dense_scores(records, query, metric, where=None):
    query = np.asarray(query, np.float32).astype(float)
    found = {}
    for record in records:
        if record.dense is not None and matches(where, record.id, record.metadata):
            vector = record.dense.astype(float)
            divisor = np.linalg.norm(query) * np.linalg.norm(vector) if metric == "cosine" else 1
            found[record.id] = float(query @ vector / divisor)
    return found


def hybrid_scores(records, query, dense, metric, alpha, where=None, fusion="scores"):
    sides = [
        (1 - alpha, scores(records, query, where)),
        (alpha, dense_scores(records, dense, metric, where)),
    ]
    ids = [x.id for x in records if any(share and x.id in side for share, side in sides)]
    if fusion == "rrf":
        ranks = [(share, _ranks(side)) for share, side in sides if share]
        return {x: _fused([(share, rank[x]) for share, rank in ranks if x in rank]) for x in ids}
    lengths = [np.linalg.norm(x.dense.astype(float)) for x in records if x.dense is not None]
    longest = np.linalg.norm(np.asarray(dense, float)) * max(lengths, default=0)
    sparse, similar = sides[0][1], sides[1][1]
    low, dense_low = min([0, *sparse.values()]), -1 if metric == "cosine" else -longest
    width = max([0, *sparse.values()]) - low or 1
    dense_width = max([dense_low, *similar.values()]) - dense_low or 1
    return {
        x: (1 - alpha) * (sparse.get(x, 0) - low) / width
        + alpha * (similar.get(x, dense_low) - dense_low) / dense_width
        for x in ids
    }


def _ranks(side):
    return {x: rank for rank, x in enumerate(ranked(side), 1)}


def _fused(places):
    terms = [(2 * share / (60 + rank), rank) for share, rank in places]
    return sum(term for term, rank in terms if rank <= FUSED_RANKS) or max(terms)[0]


def ranked(truth):
    """The ids, best first. The dict must be in the order of the records."""
    return sorted(truth, key=lambda x: -truth[x])


def group_of(record, field):
    value = (record.metadata or {}).get(field)
    if value is None or value == []:
        return "alone", record.id
    return frozenset(value if isinstance(value, list) else [value])


def listed(records, truth, k, offset=None, min_score=None, group_by=None, group_size=1):
    """The ids that a search with these options returns."""
    by_id, groups = {x.id: x for x in records}, {}
    for x in ranked(truth):
        if min_score is None or truth[x] >= min_score:
            groups.setdefault(group_of(by_id[x], group_by), []).append(x)
    return [x for group in list(groups.values())[offset or 0 :][:k] for x in group[:group_size]]
