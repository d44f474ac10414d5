"""Generates vectors that resemble SPLADE's, for the demo and for tests.

Terms have Zipf-like frequencies. A topic is a list of terms, most telling first, and a subtopic a
shorter list that shares half of its terms with its topic. A document or a query mixes a main
subtopic, a second one, its topic, a few terms of its own and many light, common ones. So near
neighbours exist, as in real text, but no clustering separates them cleanly.
"""

from dataclasses import dataclass
from typing import Final, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Matrix: TypeAlias = "csr_array[np.float32, tuple[int, int]]"

TERMS: Final = 30_522

# Larger groups put more rivals near a query's best documents, which makes search harder.
_ROWS_PER_TOPIC: Final = 3000
_ROWS_PER_SUBTOPIC: Final = 300
_TOPIC_TERMS: Final = 400
_SUBTOPIC_TERMS: Final = 120
# Rows are drawn this many at a time, which keeps the working arrays to a few megabytes.
_STEP: Final = 4096


@dataclass(frozen=True, slots=True)
class _Mix:
    """How many terms a row draws from each source. It keeps a share within the range `kept`."""

    subtopic: int
    second_subtopic: int
    topic: int
    own: int
    common: int
    kept: tuple[float, float]
    # Above 1, more of a row's mass lies in its few heaviest terms.
    contrast: float


_DOCUMENT: Final = _Mix(30, 20, 50, 20, 90, kept=(0.25, 1.0), contrast=1.0)
_QUERY: Final = _Mix(8, 6, 10, 4, 12, kept=(0.65, 0.95), contrast=1.2)


def generate(rows: int, queries: int, seed: int) -> tuple[Matrix, Matrix]:
    """Returns documents and queries. The documents depend only on `rows` and `seed`."""
    model = _Model(rows, np.random.default_rng(seed))
    return model.draw(rows, _DOCUMENT), model.draw(queries, _QUERY)


class _Model:
    def __init__(self, rows: int, random: np.random.Generator) -> None:
        self._random = random
        self._by_frequency = random.permutation(TERMS)
        topics = max(4, rows // _ROWS_PER_TOPIC)
        subtopics = max(8, rows // _ROWS_PER_SUBTOPIC)
        self._topics = self._telling_terms((topics, _TOPIC_TERMS))
        self._topic_of = random.integers(topics, size=subtopics)
        shape = (subtopics, _SUBTOPIC_TERMS)
        inherited = self._topics[self._topic_of[:, None], self._ranks(shape, _TOPIC_TERMS, 10)]
        self._subtopics = np.where(
            random.random(shape) < 0.5, inherited, self._telling_terms(shape)
        )

    def draw(self, rows: int, mix: _Mix) -> Matrix:
        lengths = [np.zeros(1, np.int64)]
        terms, weights = [np.empty(0, np.int32)], [np.empty(0, np.float32)]
        for start in range(0, rows, _STEP):
            drawn, drawn_weights = self._candidates(min(_STEP, rows - start), mix)
            # Positive floats sort as their bits do, so a term's heaviest draw comes last.
            keys = np.sort(drawn << 32 | drawn_weights.view(np.int32), axis=1)
            drawn, drawn_weights = keys >> 32, keys.astype(np.int32).view(np.float32)
            kept = (np.diff(drawn, axis=1, append=TERMS) > 0) & (drawn_weights > 0)
            lengths.append(kept.sum(axis=1))
            terms.append(drawn[kept].astype(np.int32))
            weights.append(drawn_weights[kept])
        starts = np.concatenate(lengths).cumsum()
        if starts[-1] < 2**31:  # SciPy would widen the terms to match.
            starts = starts.astype(np.int32)
        return csr_array((np.concatenate(weights), np.concatenate(terms), starts), (rows, TERMS))

    def _candidates(self, rows: int, mix: _Mix) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """Draws terms and weights for each row. Terms may repeat, and some weights are zero."""
        main, second = self._random.integers(len(self._subtopics), size=(2, rows))
        own = self._telling_terms((rows, mix.own))
        common = self._by_frequency[self._ranks((rows, mix.common), TERMS, 12)]
        sources = [
            self._from_lists(self._subtopics, main, mix.subtopic, 1.0),
            self._from_lists(self._subtopics, second, mix.second_subtopic, 0.8),
            self._from_lists(self._topics, self._topic_of[main], mix.topic, 0.75),
            (own, np.full(own.shape, 0.6)),
            (common, np.full(common.shape, 0.16)),
        ]
        terms = np.hstack([terms for terms, _ in sources])
        strength = np.hstack([strength for _, strength in sources])
        strength *= self._random.standard_gamma(2.0, terms.shape, np.float32) / 2
        # SPLADE's weights are logarithms, and level off at about 3.
        weights = 3.2 * np.tanh(np.log1p(3 * strength**mix.contrast) / 2.3)
        weights *= self._random.random(terms.shape) < self._random.uniform(*mix.kept, (rows, 1))
        return terms, weights.astype(np.float32)

    def _from_lists(
        self, lists: NDArray[np.int64], chosen: NDArray[np.int64], count: int, strength: float
    ) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Draws `count` terms from each chosen list. Early ones are likelier and stronger."""
        ranks = self._ranks((len(chosen), count), lists.shape[1], lists.shape[1] // 12)
        return lists[chosen[:, None], ranks], strength / np.sqrt(1 + ranks / 8)

    def _telling_terms(self, shape: tuple[int, int]) -> NDArray[np.int64]:
        """Draws terms from a flatter distribution than the common ones, so most are rare."""
        return self._by_frequency[self._ranks(shape, TERMS, 150)]

    def _ranks(self, shape: tuple[int, int], limit: int, offset: int) -> NDArray[np.int64]:
        """Draws ranks below `limit`, with chances in proportion to 1 / (rank + offset)."""
        ranks = offset * np.expm1(self._random.random(shape) * np.log1p(limit / offset))
        return np.asarray(np.minimum(ranks, limit - 1), np.int64)
