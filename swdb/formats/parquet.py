"""Reads Parquet. Its columns have the same meanings as the fields of a JSON object."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date, datetime, time
from decimal import Decimal
from typing import Any, Final

from swdb.errors import InputError
from swdb.extras import require
from swdb.formats.fields import RawRecord, RecordMaker
from swdb.formats.ids import GuessedIds, Row
from swdb.formats.roles import roles_of
from swdb.formats.streams import Stream

_ROWS_AT_ONCE: Final = 256
# pandas gives this name to the column that holds a frame's unnamed index.
_INDEX: Final = "__index_level_0__"
_BUFFER_BYTES: Final = 1 << 20


def records(path: str, stream: Stream) -> Iterator[tuple[RawRecord, float]]:
    """Yields each record with the share of the rows that has been read so far."""
    name, number = stream.name, 0
    arrow = require("pyarrow", "parquet", f"{name} is Parquet, so it")
    parquet = require("pyarrow.parquet", "parquet", f"{name} is Parquet, so it")
    try:
        with parquet.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            names = file.schema_arrow.names
            columns = [x for x in names if x == _INDEX or not x.startswith("__index_level_")]
            guessed = GuessedIds(stream, _rows(file, columns))
            maker = RecordMaker(stream, "Parquet", "row", guessed=guessed)
            named = guessed.name if guessed.is_needed else roles_of(tuple(names), stream.options).id
            by_index = _INDEX in names and not named and stream.options.id_field is None
            total = max(1, file.metadata.num_rows)
            for fields, row, size in guessed.rows:
                index = fields.pop(_INDEX, None)
                record = maker.record(fields | {"id": index} if by_index else fields, row, size)
                number += 1
                yield _as_in_json(record), number / total
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name}: cannot read Parquet from row {number}: {cause}") from None


def _rows(file: Any, columns: list[str]) -> Iterator[Row]:
    first = 0
    for batch in file.iter_batches(_ROWS_AT_ONCE, columns=columns):
        size = batch.nbytes // max(1, batch.num_rows)
        for number, fields in enumerate(batch.to_pylist(maps_as_pydicts="strict"), first):
            yield fields, number, size
        first += batch.num_rows


def _as_in_json(record: RawRecord) -> RawRecord:
    vector = record.vector
    if type(vector) is dict and None in vector.values():
        vector = {term: weight for term, weight in vector.items() if weight is not None}
    return record._replace(vector=vector, metadata=_plain(record.metadata) or None)


def _plain(value: Any) -> Any:
    """A column has a null wherever a record lacks the field, so nulls are left out."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    return value if isinstance(value, str | bytes | int | float | None) else str(value)
