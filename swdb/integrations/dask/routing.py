"""Decides which shard each record goes to."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import xxhash
from numpy.typing import NDArray

import swdb
from swdb.formats import Chunk


def place_of(id: int | str, count: int) -> int:
    """Returns the position of a record's shard. The id must already have been checked by `Chunk`.

    This is part of the stored format, because another hash would look for records in other shards.
    """
    text = f"s{id}" if isinstance(id, str) else f"i{id:x}"
    return xxhash.xxh3_64_intdigest(text.encode("utf-8", "surrogatepass")) % count


def split(chunk: Chunk, count: int) -> list[Chunk]:
    places = np.array([place_of(id, count) for id in chunk.ids])
    return [chunk.take(np.flatnonzero(places == place).tolist()) for place in range(count)]


def term_kind(has_encoder: bool, chunk: Chunk) -> str | None:
    """Returns the kind of terms that these records would give an empty collection."""
    if first := _first_term(chunk):
        return type(first[1]).__name__
    return "str" if has_encoder and any(chunk.texts or ()) else None


def refuse_dense_as_sparse(vectors: object, size: int | str | None) -> None:
    """A shard cannot notice this mistake as a collection does, since it gets the rows as dicts."""
    first = vectors[0] if isinstance(vectors, list) and vectors else vectors
    if isinstance(first, np.ndarray) and first.shape[-1:] == (size,):
        raise swdb.InputError(
            "the vectors have the size of the collection's dense vectors; pass them as dense=. "
            "If they are sparse, pass them as dicts or as a SciPy matrix"
        )


@dataclass(frozen=True)
class Router:
    """Splits a chunk by shard. It first refuses input that only some shards would notice is bad."""

    count: int
    term_kind: str | None
    distinct: bool
    dense: int | str | None  # This and the next are the collection's settings.
    metric: str | None

    def __call__(self, chunk: Chunk) -> list[Chunk]:
        if self.distinct and len(set(chunk.ids)) < len(chunk.ids):
            ((id, _),) = Counter(chunk.ids).most_common(1)
            raise swdb.DuplicateIdError(f"record {id!r} is given twice")
        if (first := _first_term(chunk)) and type(first[1]).__name__ != self.term_kind:
            raise swdb.InputError(
                f"record {first[0]!r}: the collection has {self.term_kind} terms, not {first[1]!r}"
            )
        for id, vector in zip(chunk.ids, chunk.dense or (), strict=False):
            if vector is not None and (flaw := self._flaw_of(vector)):
                raise swdb.InputError(f"record {id!r}: {flaw}")
        return split(chunk, self.count)

    def _flaw_of(self, vector: NDArray[np.float32]) -> str | None:
        if self.dense is None:
            return "it has a dense vector, but the collection was created without dense"
        if isinstance(self.dense, int) and len(vector) != self.dense:
            return f"the dense vector has {len(vector):,} values instead of {self.dense:,}"
        if self.metric == "cosine" and not vector.any():
            return "the dense vector is all zeros, so it has no cosine with any other"
        return None


def _first_term(chunk: Chunk) -> tuple[int | str, int | str] | None:
    """Returns a record's id and its first term. All the terms in a chunk are of the same kind."""
    pairs = zip(chunk.ids, chunk.vectors or (), strict=False)
    return next(((id, term) for id, vector in pairs for term in vector or ()), None)
