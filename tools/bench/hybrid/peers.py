"""The search settings over which both peers are swept."""

from tools.bench.hybrid.reference import Ranking
from tools.bench.systems.base import Series


def grid(ranking: Ranking, k: int, max_ef: int) -> list[Series]:
    """Returns series in which `ef`, the length of HNSW's list of candidates, rises.

    `depth` is the number of hits that each side hands to the fusion. The dense side takes `rescore`
    times as many candidates as it returns, and scores them again with their original vectors.
    """
    efs = [ef for step in range(20) if (ef := round(16 * 2 ** (step / 2))) <= max_ef]
    if ranking.kind == "dense":
        return [[{"ef": ef, "rescore": 3} for ef in efs]]
    depths = sorted({min(factor * k, ranking.depth, max_ef) for factor in (2, 5, 20)})
    return [[{"depth": x, "ef": ef, "rescore": 2} for ef in efs if ef >= x] for x in depths]
