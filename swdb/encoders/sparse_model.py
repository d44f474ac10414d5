"""A sparse model of sentence-transformers, such as SPLADE."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from swdb.encoders import windows
from swdb.encoders.encoder import Encoder
from swdb.encoders.fingerprints import Vector, heaviest
from swdb.encoders.models import Model
from swdb.encoders.sides import Side
from swdb.errors import brief
from swdb.vectors import to_batch


class SparseModel(Model, Encoder):
    _library_class = "SparseEncoder"
    _if_random = (
        "it is a dense model, or lacks a trained head, so that some of its weights are random. "
        "Use a trained sparse model or encoder='bm25:english', and pass a dense model as dense="
    )

    def _adopt(self, network: Any, vocabulary: dict[str, int]) -> None:
        has_token_for_each = sorted(vocabulary.values()) == list(range(len(vocabulary)))
        self._tokens = sorted(vocabulary, key=vocabulary.__getitem__) if has_token_for_each else []
        self.most_terms = getattr(network, "max_active_dims", None)

    def encode(self, texts: Sequence[str], *, queries: bool, as_ints: bool) -> list[Vector]:
        """Terms are the model's tokens, unless it has other dimensions or `as_ints` is set."""
        side = self._sides[queries]
        vectors: list[Vector] = [{} for _ in texts]
        for batch in self._batches(side, texts):
            encoded = self._run(side, [piece.text for piece in batch], as_ints)
            for piece, vector in zip(batch, encoded, strict=True):
                if piece.share == 1:
                    vectors[piece.row] = vector
                else:
                    windows.pool(vectors[piece.row], vector, side.pooling, piece.share)
        if most := self.most_terms:
            return [heaviest(vector, most) if len(vector) > most else vector for vector in vectors]
        return vectors

    def probe(self, text: str, *, is_query: bool) -> Vector:
        return self._run(self._sides[is_query], [text], as_ints=True)[0]

    def _run(self, side: Side, texts: list[str], as_ints: bool) -> list[Vector]:
        matrix = self._in_turn(partial(side.encode, convert_to_sparse_tensor=True), texts)
        vectors = to_batch(matrix, lambda row: f"the vector of {brief(texts[row])}").dicts()
        if as_ints or len(self._tokens) != matrix.shape[1]:
            return vectors
        return [{self._tokens[i]: x for i, x in vector.items()} for vector in vectors]
