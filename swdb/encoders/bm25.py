"""The encoder "bm25", whose weights compare a text's length with a fixed one.

Its weights leave out the IDF, which a collection applies to queries. Stored vectors depend on
everything here, so no release may change the vector that a text gets.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Final

import numpy as np

from swdb.encoders import words
from swdb.encoders.counting import Counter
from swdb.encoders.encoder import BuiltIn
from swdb.encoders.fingerprints import Vector
from swdb.encoders.stemming import stem
from swdb.vectors import Batch

_K1: Final = 1.2
_B: Final = 0.75
# This stands in for the mean length, so that a record's vector does not depend on other records.
_USUAL_LENGTH: Final = 60

# Accents on Latin and Greek letters are removed, and so are invisible characters inside a word.
_ACCENTS: Final = re.compile(
    "(?<=[a-z\u0370-\u03ff])[\u0300-\u036f]+|[\u00ad\u200c\u200d\u2060\ufe00-\ufe0f]"
)


class Bm25(BuiltIn):
    identity = ""  # The stemmer is part of swdb, so no library's version affects the terms.
    # Each has few enough terms that a fingerprint keeps them all.
    probes = (
        "The skies were generously raining on 42 running dogs, and the dogs hoped for dryness.",
        "Cafés Straße ΆΛΦΑ Чайки हिन्दी 満潮時 Windows™",
    )
    tolerance = 1e-6  # A fingerprint rounds its weights to 32 bits.

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._counter = Counter(_terms_of)
        self.count = self._counter.count

    def encode_batch(self, texts: Sequence[str], *, as_ints: bool) -> Batch:
        batch = self._counter.count_all(texts)
        counts, rows = batch.weights.astype(np.float64), np.arange(len(batch))
        rows = rows.repeat(np.diff(batch.starts))
        exact = _weight(counts, np.bincount(rows, counts)[rows])
        weights = exact.astype(np.float32)
        rounded = np.bincount(rows, weights != exact, len(batch)) > 0
        return replace(batch, weights=weights, rounded=rounded)

    def probe(self, text: str, *, is_query: bool) -> Vector:
        counts = self.count(text)
        if is_query:
            return counts
        length = sum(counts.values())
        return {term: _weight(count, length) for term, count in counts.items()}


def _weight(count: Any, length: Any) -> Any:
    """Takes numbers or arrays."""
    return count * (_K1 + 1) / (count + _K1 * (1 - _B + _B * length / _USUAL_LENGTH))


def _terms_of(piece: str) -> list[str]:
    found = [piece.lower()] if piece.isascii() else _words(piece)
    return [stem(word[: words.LONGEST_WORD]) for word in found]


def _words(text: str) -> list[str]:
    text = words.SIGNS.sub(" ", text)
    folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).casefold())
    return words.split(unicodedata.normalize("NFC", _ACCENTS.sub("", folded)))
