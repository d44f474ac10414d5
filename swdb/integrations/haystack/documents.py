"""Converts between Haystack's documents and swdb's records.

A document is stored as a record with the same id. Its content is the record's text, its sparse
embedding is the vector, and its meta is the metadata. Its embedding is the record's dense vector,
if the collection has those. The metadata has one more key, `_haystack`, which holds a dict with
these keys:

    tangled  The keys of meta that lead to a list, or to a key with a dot in it. These fields are
             ambiguous: swdb's filters match more in them than Haystack's do.
    dates    The paths of the strings that start with an ISO date. Such strings sort by day.
    parts    `[[score, dense embedding, blob, exact copy of the sparse embedding]]`. This key is
             absent if all four are None. The dense embedding is only kept here if the
             collection has no dense vectors.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime
from typing import Any, Final

import numpy as np
from haystack import Document
from haystack.dataclasses import ByteStream, SparseEmbedding

import swdb
from swdb.integrations.values import as_stored, as_stored_metadata

RESERVED: Final = "_haystack"
# The paths by which a `where` filter reaches the lists that are described above.
AMBIGUOUS_KEYS: Final = f"{RESERVED}.tangled"
DATE_PATHS: Final = f"{RESERVED}.dates"


def to_records(documents: list[Document], has_dense: bool) -> list[swdb.Record]:
    """Converts documents to records, or raises `InputError` for the first malformed one.

    If the collection has dense vectors, the caller must store the embeddings as those.
    """
    for document in documents:
        _check_meta(document.meta, f"the meta of document {document.id!r}")
    # What is noted under the reserved key must describe the meta as it will be stored.
    metas = as_stored_metadata([x.id for x in documents], [x.meta for x in documents])
    return [_to_record(x, meta, has_dense) for x, meta in zip(documents, metas, strict=True)]


def to_document(record: swdb.Record) -> Document:
    """Converts any record to a document, including a record that was written through swdb."""
    score, packed, blob, exact_copy = _parts(record)
    has_packed = record.dense is None and packed is not None
    dense = np.frombuffer(packed, "<f8") if has_packed else record.dense
    return Document(
        id=str(record.id),
        content=record.text,
        blob=None if blob is None else ByteStream(*blob),
        meta={key: value for key, value in (record.metadata or {}).items() if key != RESERVED},
        score=score,
        embedding=None if dense is None else dense.tolist(),
        sparse_embedding=_to_sparse(record.vector, exact_copy),
    )


def checked_changes(meta: dict[str, Any]) -> dict[str, Any]:
    """Checks new values for some keys of meta, and returns them as they will be stored."""
    _check_meta(meta, "meta")
    return as_stored_metadata(["meta"], [meta])[0]


def with_meta(record: swdb.Record, meta: dict[str, Any]) -> swdb.Record:
    """Returns the record with another meta. The rest of its document stays as it is."""
    return record._replace(metadata=_to_metadata(meta, _parts(record)))


def notes_of(record: swdb.Record) -> object:
    """Returns what the record's metadata holds under the reserved key."""
    return (record.metadata or {}).get(RESERVED)


def day_of(value: object) -> date | None:
    """Returns the day of a date, of a datetime, or of a string that starts with an ISO date."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    if isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d($|[Tt ])", value):
        with suppress(ValueError):
            return date.fromisoformat(value[:10])
    return None


def _to_record(document: Document, meta: dict[str, Any], has_dense: bool) -> swdb.Record:
    name, blob, sparse = f"document {document.id!r}", document.blob, document.sparse_embedding
    try:
        vector = {} if sparse is None else dict(zip(sparse.indices, sparse.values, strict=True))
        if sparse is not None and len(vector) < len(sparse.indices):
            raise ValueError("an index is listed twice")
        parts = [
            document.score,
            None if has_dense or document.embedding is None else _pack(document.embedding, "<f8"),
            None if blob is None else [blob.data, blob.meta, blob.mime_type],
            None if sparse is None else _exact_copy(sparse),
        ]
        metadata = _to_metadata(meta, parts)
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise swdb.InputError(f"{name} is malformed: {error}; nothing was written") from None
    return swdb.Record(as_stored(document.id), vector, metadata, document.content)


def _check_meta(meta: object, name: str) -> None:
    if not isinstance(meta, dict) or RESERVED in meta:
        raise swdb.InputError(
            f"{name} must be a dict, and must not have the reserved key {RESERVED!r}"
        )


def _to_metadata(meta: dict[str, Any], parts: list[Any]) -> dict[str, Any]:
    ambiguous, dates = set(), []
    for steps, value in _leaves(meta, ()):
        if isinstance(value, list) or any("." in step for step in steps):
            ambiguous.add(steps[0].partition(".")[0])
        elif isinstance(value, str) and day_of(value) is not None:
            dates.append(".".join(steps))
    own: dict[str, Any] = {"tangled": sorted(ambiguous), "dates": dates}
    if any(part is not None for part in parts):
        # The outer list keeps the parts out of the index: swdb indexes a nested list as one digest.
        own["parts"] = [parts]
    return meta | {RESERVED: own}


def _leaves(value: object, steps: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yields the path and the value of everything in the meta that is not a dict with items."""
    if isinstance(value, dict) and (value or not steps):
        for key, item in value.items():
            yield from _leaves(item, (*steps, key))
    else:
        yield steps, value


def _parts(record: swdb.Record) -> list[Any]:
    parts: list[Any] = (record.metadata or {}).get(RESERVED, {}).get("parts", [[None] * 4])[0]
    return parts


def _pack(numbers: list[int] | list[float], dtype: str) -> bytes:
    array = np.asarray(numbers)
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError("an embedding must be a flat list of numbers")
    return array.astype(dtype).tobytes()


def _exact_copy(sparse: SparseEmbedding) -> list[bytes] | None:
    """Returns a copy of the embedding, or None if the record's vector gives it back exactly.

    A model's output needs no copy: it has sorted indices and non-zero float32 values.
    """
    indices, values = _pack(sparse.indices, "<i8"), _pack(sparse.values, "<f8")
    terms, weights = np.frombuffer(indices, "<i8"), np.frombuffer(values, "<f8")
    with np.errstate(over="ignore"):
        is_float32 = (weights.astype(np.float32) == weights).all()
    if len(terms) and is_float32 and weights.all() and (np.diff(terms) > 0).all():
        return None
    return [indices, values]


def _has_byte_weights(vector: dict[Any, float]) -> bool:
    """Tells whether every weight is a whole number of 255ths of the largest, as in int8."""
    step = max(map(abs, vector.values()), default=0) / 255
    return all((weight / step).is_integer() for weight in vector.values())


def _to_sparse(vector: dict[Any, float], exact_copy: list[bytes] | None) -> SparseEmbedding | None:
    if exact_copy is not None:
        indices = np.frombuffer(exact_copy[0], "<i8").tolist()
        values = np.frombuffer(exact_copy[1], "<f8").tolist()
        # The copy is stale if `Collection.update` has changed the vector. Rounding to a lower
        # precision is not a change.
        tolerance = (5e-3 if _has_byte_weights(vector) else 1e-3) * max(map(abs, values), default=0)
        pairs = zip(indices, values, strict=True)
        if vector.keys() <= set(indices) and all(
            abs(vector.get(index, 0) - value) <= tolerance for index, value in pairs
        ):
            return SparseEmbedding(indices, values)
    if not vector or isinstance(next(iter(vector)), str):
        return None
    terms = sorted(vector)
    return SparseEmbedding(terms, [vector[term] for term in terms])
