"""A dense model of sentence-transformers, such as all-MiniLM-L6-v2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from swdb.encoders.fingerprints import KEPT_TERMS, Vector
from swdb.encoders.models import Model
from swdb.encoders.sides import Side
from swdb.errors import InputError, brief
from swdb.vectors.dense import MAX_DENSE_SIZE, Dense


class DenseModel(Model):
    """`size` is the number of values in each of the model's vectors."""

    setting = "dense"
    _library_class = "SentenceTransformer"
    _if_random = "its folder lacks some of its weights, so that they are random"

    def _adopt(self, network: Any, vocabulary: dict[str, int]) -> None:
        # A model does not always know its size, but one of its vectors shows it.
        (self.size,) = self._sides[False].encode(["size"])[0].shape
        if not 0 < self.size <= MAX_DENSE_SIZE:
            raise ValueError(f"its vectors have {self.size:,} values, not 1 to {MAX_DENSE_SIZE:,}")

    def encode(self, texts: Sequence[str], *, queries: bool) -> Dense:
        """Returns a matrix with a row for each text.

        A long text gets the mean direction of its windows' vectors, and their mean length. If the
        model scales its vectors to a length of 1, those of long texts therefore have it too.
        """
        side = self._sides[queries]
        sums, lengths = np.zeros((len(texts), self.size), np.float32), np.zeros(len(texts))
        for batch in self._batches(side, texts):
            encoded = self._run(side, [piece.text for piece in batch])
            for piece, vector in zip(batch, encoded, strict=True):
                sums[piece.row] += piece.share * vector
                if piece.share < 1:
                    lengths[piece.row] += piece.share * np.linalg.norm(vector)
        for row in np.flatnonzero(lengths):
            sums[row] *= lengths[row] / (np.linalg.norm(sums[row]) or 1)
        return sums

    def probe(self, text: str, *, is_query: bool) -> Vector:
        """Returns evenly spaced values of the vector, as many as a fingerprint keeps."""
        vector = self._run(self._sides[is_query], [text])[0].tolist()
        places = range(0, self.size, math.ceil(self.size / KEPT_TERMS))
        return {place: vector[place] for place in places if vector[place]}

    def _run(self, side: Side, texts: list[str]) -> Dense:
        matrix = np.asarray(self._in_turn(side.encode, texts), np.float32)
        if not (is_finite := np.isfinite(matrix).all(axis=1)).all():
            text = brief(texts[is_finite.argmin()])
            raise InputError(f"{self.label} gave NaN or an infinite value for {text}")
        return matrix
