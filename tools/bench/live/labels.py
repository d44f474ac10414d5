"""Metadata for the documents, and filters on it that pass a chosen share of them."""

import hashlib
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from tools.bench.corpus import Matrix

# With this many topics, a filter that passes 90% can leave out nearly all of a query's best rows.
TOPICS = 200
# The topics are fitted to a sample, which is quick and still groups similar documents.
SAMPLE_ROWS = 20_000
FITTING_ROUNDS = 4


@dataclass(frozen=True)
class Condition:
    """Rows whose lot is in `lots`, and whose topic is in `topics` unless that is None."""

    lots: range
    topics: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Labels:
    """Each row's `lot`, a random and distinct number, and `topic`, a cluster of similar vectors."""

    lots: NDArray[np.int64]
    topics: NDArray[np.int64]

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.lots.tobytes() + self.topics.tobytes()).hexdigest()

    def metadata(self, rows: range) -> list[dict[str, int]]:
        return [{"lot": int(self.lots[row]), "topic": int(self.topics[row])} for row in rows]

    def passing(self, condition: Condition) -> NDArray[np.bool_]:
        in_lots = (self.lots >= condition.lots.start) & (self.lots < condition.lots.stop)
        if condition.topics is None:
            return in_lots
        return in_lots & np.isin(self.topics, condition.topics)

    def topics_by_nearness(self, scores: NDArray[np.float32]) -> NDArray[np.int64]:
        """Returns the topics, ordered by the score of their best row for one query."""
        best = np.full(TOPICS, -np.inf, np.float32)
        np.maximum.at(best, self.topics, scores)
        return np.argsort(-best, kind="stable")

    def at_random(self, count: int, rng: np.random.Generator) -> Condition:
        start = int(rng.integers(len(self.lots) - count + 1))
        return Condition(range(start, start + count))

    def from_topics(
        self, ranked: NDArray[np.int64], count: int, rng: np.random.Generator
    ) -> Condition:
        """Takes topics in order until they hold `count` rows, and trims the surplus by lot."""
        held = np.cumsum(np.bincount(self.topics, minlength=TOPICS)[ranked])
        topics = ranked[: np.searchsorted(held, count) + 1]
        lots = np.sort(self.lots[np.isin(self.topics, topics)])
        first = int(rng.integers(len(lots) - count + 1))
        kept = range(int(lots[first]), int(lots[first + count - 1]) + 1)
        return Condition(kept, tuple(sorted(topics.tolist())))


def label(docs: Matrix) -> Labels:
    """Draws the lots, and finds the topics by spherical k-means."""
    rng = np.random.default_rng(0)
    rows = docs.shape[0]
    sample = docs[rng.choice(rows, min(rows, SAMPLE_ROWS), replace=False)]
    size = sample.shape[0]
    topics = rng.integers(TOPICS, size=size)
    for _ in range(FITTING_ROUNDS):
        members = sp.csr_array(
            (np.ones(size, np.float32), (topics, np.arange(size))), shape=(TOPICS, size)
        )
        sums = (members @ sample).toarray()
        centres = np.ascontiguousarray(sums.T / np.linalg.norm(sums, axis=1).clip(min=1e-9))
        topics = (sample @ centres).argmax(axis=1)
    return Labels(rng.permutation(rows), (docs @ centres).argmax(axis=1))
