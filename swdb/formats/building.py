"""Collects the records that are read one at a time into a `Chunk`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, Final

import numpy as np

from swdb.errors import InputError, brief
from swdb.formats.chunks import CHUNK_ENTRIES, Chunk, column_of
from swdb.formats.fields import RawRecord
from swdb.vectors import Batch, from_entries, one_vector
from swdb.vectors.dense import check_dense
from swdb.vectors.entries import Entries
from swdb.vectors.forms import split
from swdb_native.rows.gathering import Gatherer

_CHUNK_CHARACTERS: Final = 32 << 20
_LARGEST: Final = float(np.finfo(np.float32).max)
_INT_TERM: Final = re.compile("0|[1-9][0-9]{0,18}")


class ChunkBuilder:
    """Collects the records for one chunk, with their terms and weights in compact arrays."""

    def __init__(self) -> None:
        self._rows: list[tuple[Any, ...]] = []
        self._gatherer = Gatherer()
        self._starts = [0]
        self._characters = 0
        self._is_tagged = False
        self._is_numbered = True

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def is_full(self) -> bool:
        return self._starts[-1] >= CHUNK_ENTRIES or self._characters >= _CHUNK_CHARACTERS

    def add(self, record: RawRecord, id: int | str) -> None:
        where, number, _, vector, metadata, text, size, is_tagged, dense = record
        if vector is not None and not self._add_simple(vector):
            self._gatherer.add(_plain(vector, f"{where} {number}"))
        if dense is not None:
            if type(dense) is list and dense and type(dense[0]) is str:
                dense = list(map(_number, dense))
            dense = check_dense(dense, None, f"{where} {number}")
        self._rows.append((where, number, id, vector is not None, metadata, text, dense))
        self._characters += size - 12 * (self._gatherer.size - self._starts[-1])
        self._starts.append(self._gatherer.size)
        self._is_tagged |= is_tagged
        self._is_numbered &= record.id is None

    def _add_simple(self, vector: Any) -> bool:
        if type(vector) is not dict:
            return False
        terms, weights = vector.get("indices"), vector.get("values")
        if type(terms) is type(weights) is list and len(vector) == 2:
            if not set(map(type, terms)) <= {int}:
                return False
            vector = dict(zip(terms, weights, strict=False))
            if not len(vector) == len(terms) == len(weights):
                return False
        return self._gatherer.add(vector)

    def chunk(self, kind: str | None) -> tuple[Chunk, str | None]:
        """Returns the chunk and the kind of its terms. Pass `kind` if that is already known."""
        wheres, numbers, ids, has_vector, metadata, texts, dense = zip(*self._rows, strict=True)

        def place(row: int) -> str:
            return f"{wheres[row]} {numbers[row]}"

        batch = self._batch(kind, place)
        vectors: Any = batch if any(has_vector) else None
        if vectors is not None and not all(has_vector):
            pairs = zip(self._as_written(batch.kind), has_vector, strict=True)
            vectors = [vector if is_given else None for vector, is_given in pairs]
        listed = range(ids[0], ids[-1] + 1) if self._is_numbered else list(ids)
        made = Chunk(
            listed, vectors, column_of(metadata), column_of(texts), place, column_of(dense)
        )
        return made, kind or batch.kind

    def _as_written(self, kind: str | None) -> Iterator[dict[Any, float]]:
        """Yields each record's vector, with the weights as they were before rounding."""
        names: list[Any] = list(self._gatherer.numbers)
        names = list(map(int, names)) if kind == "int" else names
        terms = memoryview(self._gatherer.terms).cast("q")
        weights = memoryview(self._gatherer.weights).cast("d")
        for start, end in pairwise(self._starts):
            yield dict(
                zip(map(names.__getitem__, terms[start:end]), weights[start:end], strict=True)
            )

    def _batch(self, kind: str | None, place: Callable[[int], str]) -> Batch:
        """Checks the vectors. JSON's keys are strings, so if all spell ints, they become ints."""
        gatherer, starts = self._gatherer, np.array(self._starts, np.int64)
        terms = np.frombuffer(gatherer.terms, np.int64, gatherer.size)
        weights = np.frombuffer(gatherer.weights, np.float64, gatherer.size)
        names: list[Any] = list(gatherer.numbers)
        if kind is None:
            are_ints = (type(x) is int or (not self._is_tagged and is_int_term(x)) for x in names)
            kind = "int" if all(are_ints) else "str"
        fits = is_int_term if kind == "int" else lambda name: type(name) is str
        for number, name in enumerate(names):
            if not fits(name):
                row = int(starts.searchsorted((terms == number).argmax(), "right")) - 1
                wanted = "an int from 0 to 2**63-1" if kind == "int" else "a string"
                raise InputError(
                    f"{place(row)}: the term {brief(name)} is not {wanted}, as the others are"
                )
        if kind == "str":
            batch = from_entries(Entries(starts, terms, weights, distinct=True), place)
            return replace(batch, names=names if len(batch.terms) else None)
        table = np.array(list(map(int, names)), np.int64)
        return from_entries(Entries(starts, table[terms], weights, distinct=True), place)


def is_int_term(term: int | str) -> bool:
    if isinstance(term, str):
        return _INT_TERM.fullmatch(term) is not None and int(term) < 1 << 63
    return 0 <= term < 1 << 63


def _plain(vector: Any, place: str) -> dict[Any, Any]:
    """Converts any form of vector to a dict for the `Gatherer`. Weights may be strings."""
    if type(vector) is dict and isinstance(vector.get("indices"), list):
        if isinstance(weights := vector.get("values"), list):
            vector = vector | {"values": list(map(_number, weights))}
    elif type(vector) is dict:
        vector = {term: _number(weight) for term, weight in vector.items()}
    elif type(vector) is list:
        vector = [(x[0], _number(x[1])) if type(x) is list and len(x) == 2 else x for x in vector]
    one_vector(vector, place)
    terms, weights, _ = split(vector)
    pairs = zip(terms, map(float, weights), strict=True)
    return {term: max(-_LARGEST, min(weight, _LARGEST)) for term, weight in pairs}


def _number(value: Any) -> Any:
    try:
        return float(value) if type(value) is str and "_" not in value else value
    except ValueError:
        return value
