"""Recall, measured against exact search."""

from __future__ import annotations

from collections.abc import Sequence

from swdb.recall.calibration import TIE
from swdb.results import Hit


def recall_of(found: Sequence[Sequence[Hit]], exact: Sequence[Sequence[Hit]]) -> float:
    right = wanted = 0
    for hits, best in zip(found, exact, strict=True):
        if best:
            floor = best[-1].score - TIE * abs(best[-1].score)
            right += sum(hit.score >= floor for hit in hits)
            wanted += len(best)
    return right / wanted if wanted else 1.0
