"""Asks for each recall on many families of data, and compares the hits with brute force."""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

import swdb
from tools.bench.corpus import split_rows
from tools.bench.recall import TIE, exact_scores
from tools.trials import families, harness

KS = (1, 10, 100)
# For each recall, this is how far under it a family may fall.
TOLERANCES = {0.9: 0.015, 0.95: 0.015, 0.99: 0.005}
QUERIES = 1000


def best_scores(docs: families.Matrix, queries: families.Matrix, k: int) -> np.ndarray:
    """Returns each query's k best scores by brute force, best first."""
    scored = exact_scores(docs, split_rows(queries))
    return np.array([-np.sort(np.partition(-scores, k - 1)[:k]) for scores in scored])


def recall_of(found: list[list[swdb.Hit]], best: np.ndarray) -> float:
    """Returns the share of the true hits with positive scores that was found."""
    right = sum(
        hit.score > 0 and hit.score >= TIE * scores[-1]
        for hits, scores in zip(found, best, strict=True)
        for hit in hits
    )
    return float(right / (best > 0).sum())


def trial(folder: Path, rows: int, seed: int) -> Counter[str]:
    counts: Counter[str] = Counter()
    for name in families.FAMILIES:
        docs, queries = families.draw(name, rows, QUERIES, seed)
        best, cells = best_scores(docs, queries, max(KS)), []
        with swdb.open(folder / name, durability="off", maintenance="manual") as database:
            collection = database.collection(build=swdb.BuildParams(wave_rows=1))
            collection.add(range(rows), docs)
            collection.optimize()
            for k in KS:
                for target, tolerance in TOLERANCES.items():
                    found = collection.search_batch(queries, k, recall=target)
                    recall = recall_of(found, best[:, :k])
                    cells.append(f"{recall:.3f}")
                    counts["reached" if recall >= target - tolerance else "missed"] += 1
        print(f"{name:<18}", *cells, file=sys.stderr)
    harness.require(not counts["missed"], f"{counts['missed']} recalls were missed")
    return counts


if __name__ == "__main__":
    harness.main(trial, __doc__, 100_000)
