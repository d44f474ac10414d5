"""Records on their way in: checked in full before the write lock is taken."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, KeysView, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import islice
from typing import Any, Final, TypeAlias

import numpy as np

from swdb.errors import InputError, brief
from swdb.filters.field_keys import record_keys
from swdb.records import payloads
from swdb.vectors import Batch, as_listed, one_vector, to_batch

# Of an id, and of a term.
MAX_NAME_BYTES: Final = (1 << 16) - 1
MAX_RECORDS: Final = 1 << 24  # In one call.

Encode: TypeAlias = Callable[[list[str]], list[dict[Any, float]]]


@dataclass(frozen=True, slots=True)
class Incoming:
    ids: list[Any]
    vectors: Batch
    # For each record, unless none has metadata or text: its payload, and its field keys.
    payloads: list[bytes] | None
    keys: list[list[bytes]] | None

    def take(self, rows: Sequence[int]) -> Incoming:
        return Incoming(
            [self.ids[row] for row in rows],
            self.vectors.take(np.array(rows, np.int64)),
            self.payloads and [self.payloads[row] for row in rows],
            self.keys and [self.keys[row] for row in rows],
        )

    def slice(self, first: int, end: int) -> Incoming:
        return Incoming(
            self.ids[first:end],
            self.vectors.slice(first, end),
            self.payloads and self.payloads[first:end],
            self.keys and self.keys[first:end],
        )


def is_one_id(ids: object) -> bool:
    return isinstance(ids, str | int | np.integer)


def check_id(id: object) -> int | str:
    """An id as a built-in int or str."""
    if isinstance(id, str):
        if not _is_too_long(text := str.__str__(id)):
            return text
    elif isinstance(id, int | np.integer) and not isinstance(id, bool | np.timedelta64):
        if (number := int(id)).bit_length() < 8 * MAX_NAME_BYTES:
            return number
    else:
        raise InputError(f"the id {brief(id)} must be a str or an int, not {type(id).__name__}")
    raise InputError(f"the id {brief(id)} takes more than {MAX_NAME_BYTES:,} bytes")


def _is_too_long(name: str) -> bool:
    return len(name) * 4 > MAX_NAME_BYTES and (
        len(name) > MAX_NAME_BYTES or len(name.encode("utf-8", "surrogatepass")) > MAX_NAME_BYTES
    )


def check_ids(ids: Any) -> list[int | str]:
    """One id, or any iterable of them."""
    if is_one_id(ids):
        return [check_id(ids)]
    if type(ids) in (range, np.ndarray) and _is_iterable(ids) and len(ids[MAX_RECORDS:][:1]):
        raise _too_many()
    if type(ids) is np.ndarray and ids.ndim == 1 and ids.dtype.kind in "iu":
        listed: list[int | str] = ids.tolist()
        return listed
    if type(ids) is range and max(abs(ids.start), abs(ids.stop)) < 1 << 63:
        return list(ids)
    if isinstance(ids, bytes | bytearray | memoryview) or not _is_iterable(ids):
        raise InputError(f"ids must be a str, an int or a list of them, not {brief(ids)}")
    given = list(islice(ids, MAX_RECORDS + 1))
    if len(given) > MAX_RECORDS:
        raise _too_many()
    return [id if type(id) is int and id.bit_length() < 64 else check_id(id) for id in given]


def _too_many() -> InputError:
    return InputError(f"one call takes at most {MAX_RECORDS:,} ids; split them")


def check_records(
    ids: object, vectors: object, metadata: object, texts: object, encode: Encode | None = None
) -> Incoming:
    """`encode` gives the vectors of the records that have only a text."""
    try:
        return _check_records(ids, vectors, metadata, texts, encode)
    except InputError as error:
        raise InputError(f"{error}; nothing was written") from error.__cause__


def _check_records(
    ids: object, vectors: object, metadata: object, texts: object, encode: Encode | None
) -> Incoming:
    if isinstance(ids, Mapping):
        raise InputError("ids must be a list, not a mapping; give its keys() and its values()")
    is_unordered = isinstance(ids, Set) and not isinstance(ids, KeysView)
    if is_unordered and not (vectors is metadata is texts is None):
        raise InputError("ids must be in order, to be matched with their records, so not a set")
    listed, is_one = check_ids(ids), is_one_id(ids)
    packed = keys = None
    if metadata is not None or texts is not None:
        text_list = _column("texts", [texts] if is_one else texts, len(listed))
        fields = _column("metadata", [metadata] if is_one else metadata, len(listed))
        packed, keys = _check_payloads(listed, fields, text_list)
        if encode and is_one and vectors is None:
            (vectors,) = _with_encoded([None], text_list, encode)
        elif encode and not is_one:
            vectors = _with_encoded(vectors, text_list, encode)

    def describe(row: int) -> str:
        return f"record {brief(listed[row])}" if row < len(listed) else f"vector {row}"

    if vectors is None:
        batch = to_batch([None] * len(listed), describe)
    elif is_one:
        batch = one_vector(vectors, describe(0))
    else:
        batch = to_batch(vectors, describe)
    _check_length("vectors", len(batch), len(listed))
    _check_terms(batch, describe)
    return Incoming(listed, batch, packed, keys)


def _check_payloads(
    ids: list[int | str], metadata: list[Any], texts: list[Any]
) -> tuple[list[bytes], list[list[bytes]]]:
    packed, keys = [], []
    for id, fields, text in zip(ids, metadata, texts, strict=True):
        try:
            fields = payloads.plain(fields)
            packed.append(payloads.pack(fields, text))
        except InputError as error:
            raise InputError(f"record {brief(id)}: {error}") from None
        keys.append(record_keys(id, fields))
    return packed, keys


def _with_encoded(vectors: object, texts: list[Any], encode: Encode) -> Any:
    listed = [None] * len(texts) if vectors is None else as_listed(vectors)
    if listed is None:
        return vectors
    pairs = enumerate(zip(listed, texts, strict=False))
    if rows := [row for row, (vector, text) in pairs if vector is None and text is not None]:
        for row, vector in zip(rows, encode([texts[row] for row in rows]), strict=True):
            listed[row] = vector
    return listed


def _check_terms(batch: Batch, describe: Callable[[int], str]) -> None:
    if not batch.names or max(map(len, batch.names)) * 4 <= MAX_NAME_BYTES:
        return
    for number, term in enumerate(batch.names):
        if _is_too_long(term):
            row = int(batch.starts.searchsorted((batch.terms == number).argmax(), "right")) - 1
            raise InputError(
                f"{describe(row)}: the term {brief(term)} takes more than {MAX_NAME_BYTES:,} bytes"
            )


def _column(name: str, values: Any, count: int) -> list[Any]:
    if values is None:
        return [None] * count
    if isinstance(values, str | bytes | Mapping | Set) or not _is_iterable(values):
        raise InputError(f"{name} must be a list with an item for each id, not {brief(values)}")
    column = list(islice(values, count + 1)) if isinstance(values, Iterator) else list(values)
    _check_length(name, len(column), count)
    return column


def _is_iterable(value: object) -> bool:
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) != 0


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise InputError(f"there are {count:,} ids, but {length:,} {name}")
