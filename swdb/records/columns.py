"""Checks the arguments of `add` and `upsert`, each of which is a column of the records."""

from __future__ import annotations

from collections.abc import Callable, Iterator, KeysView, Mapping, Set
from itertools import islice
from typing import Any, Final, NamedTuple, Protocol

from swdb.errors import InputError, brief
from swdb.records import payloads
from swdb.records.ids import MAX_NAME_BYTES, check_ids, is_iterable, is_one_id, is_too_long
from swdb.records.searchable import text_to_encode
from swdb.vectors import Batch, as_listed, one_vector, pandas_types, to_batch
from swdb.vectors.dense import Dense, DenseSettings, check_dense, check_dense_rows

# From this many texts, encoding them as one batch pays for setting that up.
_FEWEST_BATCHED: Final = 4

# For each argument, what to pass in place of a whole data frame.
_FROM_A_FRAME: Final = {
    "ids": 'pass its columns, as in add(frame["id"], texts=frame["text"], '
    'metadata=frame[["title", "year"]].to_dict("records"))',
    "metadata": 'pass frame.to_dict("records")',
    "texts": 'pass one column, as in frame["text"]',
}


class Encode(Protocol):
    """Makes the vectors of records from their texts and their `searchable` fields."""

    searchable: tuple[str, ...]

    def __call__(self, texts: list[str]) -> list[dict[Any, float]]: ...

    def batch(self, texts: list[str]) -> Batch | list[dict[Any, float]]:
        """Does the same, but may return a `Batch`, which is faster for many texts."""

    def dense(self, texts: list[str | None]) -> list[Dense | None]: ...


class DenseColumn(NamedTuple):
    """The argument `dense` of a write, with what it takes to check it."""

    given: object
    settings: DenseSettings | None
    encode: Encode | None = None  # This is None unless a model is to fill in the missing vectors.


class Columns(NamedTuple):
    """Checked records. `metadata` and `payloads` are None if no metadata or texts were passed."""

    ids: list[int | str]
    vectors: Batch
    metadata: list[dict[str, Any] | None] | None  # These may be the user's own dicts.
    payloads: list[bytes] | None
    has_texts: bool
    dense: list[Dense | None] | None  # This is None if no record has a dense vector.


def check_columns(
    ids: object,
    vectors: object,
    metadata: object,
    texts: object,
    encode: Encode | None = None,
    dense: DenseColumn | None = None,
) -> Columns:
    """Checks every record. `encode` makes the vectors of the records that have only a text."""
    try:
        return _check_columns(ids, vectors, metadata, texts, encode, dense)
    except InputError as error:
        raise InputError(f"{error}; nothing was written") from error.__cause__


def _check_columns(
    ids: object,
    vectors: object,
    metadata: object,
    texts: object,
    encode: Encode | None,
    dense: DenseColumn | None,
) -> Columns:
    if not (is_one := is_one_id(ids)):
        _check_shape_of_ids(
            ids, is_alone=vectors is metadata is texts is (dense and dense.given) is None
        )
    listed = check_ids(ids)

    def describe(row: int) -> str:
        return f"record {brief(listed[row])}" if row < len(listed) else f"vector {row}"

    dense_rows = dense and _check_dense(dense, len(listed), is_one, describe)
    if pandas_types.is_missing(vectors):
        vectors = None
    packed = fields = None
    text_list: list[Any] = []
    if metadata is not None or texts is not None:
        text_list = _column("texts", [texts] if is_one else texts, len(listed))
        fields = _column("metadata", [metadata] if is_one else metadata, len(listed))
        if metadata is None and len(listed) >= _FEWEST_BATCHED:
            packed = payloads.pack_texts(text_list)
        packed = packed or _check_payloads(listed, fields, text_list)
        if encode and is_one and vectors is None:
            (vectors,) = _with_encoded([None], fields, text_list, encode)
        elif encode and not is_one:
            vectors = _with_encoded(vectors, fields, text_list, encode)
    if vectors is None:
        batch = to_batch([None] * len(listed), describe)
    elif is_one:
        batch = one_vector(vectors, describe(0))
    else:
        batch = to_batch(vectors, describe)
    _check_length("vectors", len(batch), len(listed))
    _check_terms(batch, describe)
    if dense and dense.encode and fields is not None:
        sources = _sources(dense.encode, fields, text_list)
        dense_rows = _with_encoded_dense(
            dense_rows, sources, dense.encode, dense.settings, describe
        )
    if dense_rows is not None and all(x is None for x in dense_rows):
        dense_rows = None
    return Columns(listed, batch, fields, packed, any(text_list), dense_rows)


def _check_shape_of_ids(ids: object, *, is_alone: bool) -> None:
    _refuse_data_frame("ids", ids)
    if isinstance(ids, Mapping):
        raise InputError(
            "ids must be a list, not a mapping; pass its keys() as ids and its values() as "
            "vectors or texts"
        )
    if isinstance(ids, Set) and not isinstance(ids, KeysView) and not is_alone:
        raise InputError("ids must be a list, not a set, so that they stay in their records' order")


def _refuse_data_frame(name: str, value: object) -> None:
    """Iterating over a data frame gives the names of its columns, which look like ids or texts."""
    if type(value) is not list and pandas_types.is_table(value):
        raise InputError(f"{name} must be a list, not a data frame; {_FROM_A_FRAME[name]}")


def _check_payloads(ids: list[int | str], metadata: list[Any], texts: list[Any]) -> list[bytes]:
    """Packs each record's metadata and text, and replaces both by their plain forms in place."""
    packed = []
    for row, id in enumerate(ids):
        try:
            fields = metadata[row] = payloads.plain(metadata[row])
            if type(texts[row]) is not str and pandas_types.is_missing(texts[row]):
                texts[row] = None
            packed.append(payloads.pack(fields, texts[row]))
        except InputError as error:
            raise InputError(f"record {brief(id)}: {error}") from None
    return packed


def _with_encoded(vectors: object, metadata: list[Any], texts: list[Any], encode: Encode) -> Any:
    listed = [None] * len(texts) if vectors is None else as_listed(vectors)
    if listed is None:
        return vectors
    texts = _sources(encode, metadata, texts)
    if vectors is None and len(texts) >= _FEWEST_BATCHED and None not in texts:
        return encode.batch(texts)
    pairs = enumerate(zip(listed, texts, strict=False))
    if rows := [row for row, (vector, text) in pairs if vector is None and text is not None]:
        for row, vector in zip(rows, encode([texts[row] for row in rows]), strict=True):
            listed[row] = vector
    return listed


def _sources(encode: Encode, metadata: list[Any], texts: list[Any]) -> list[Any]:
    """Returns the text that is to be encoded for each record, or None if it has none."""
    if names := encode.searchable:
        return [text_to_encode(names, *record) for record in zip(metadata, texts, strict=True)]
    return texts


def _check_dense(
    dense: DenseColumn, count: int, is_one: bool, describe: Callable[[int], str]
) -> list[Dense | None] | None:
    if pandas_types.is_missing(dense.given):
        return None
    if is_one:
        return [check_dense(dense.given, dense.settings, describe(0))]
    vectors = check_dense_rows(dense.given, dense.settings, describe)
    _check_length("dense vectors", len(vectors), count)
    return vectors


def _with_encoded_dense(
    given: list[Dense | None] | None,
    texts: list[str | None],
    encode: Encode,
    settings: DenseSettings | None,
    describe: Callable[[int], str],
) -> list[Dense | None]:
    given = given or [None] * len(texts)
    wanted = [text if vector is None else None for vector, text in zip(given, texts, strict=True)]
    made = check_dense_rows(encode.dense(wanted), settings, describe)
    return [new if old is None else old for old, new in zip(given, made, strict=True)]


def _check_terms(batch: Batch, describe: Callable[[int], str]) -> None:
    if not batch.names or max(map(len, batch.names)) * 4 <= MAX_NAME_BYTES:
        return
    for number, term in enumerate(batch.names):
        if is_too_long(term):
            row = int(batch.starts.searchsorted((batch.terms == number).argmax(), "right")) - 1
            raise InputError(
                f"{describe(row)}: the term {brief(term)} takes more than {MAX_NAME_BYTES:,} bytes"
            )


def _column(name: str, values: Any, count: int) -> list[Any]:
    """Returns a new list with an item for each id."""
    if values is None:
        return [None] * count
    _refuse_data_frame(name, values)
    if isinstance(values, str | bytes | Mapping | Set) or not is_iterable(values):
        raise InputError(f"{name} must be a list with an item for each id, not {brief(values)}")
    column = pandas_types.cells_of(
        islice(values, count + 1) if isinstance(values, Iterator) else values
    )
    _check_length(name, len(column), count)
    return column


def _check_length(name: str, length: int, count: int) -> None:
    if length != count:
        raise InputError(f"there are {count:,} ids, but {length:,} {name}")
