"""Takes the partitions of a Dask collection to the shards, from worker to worker."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Final, TypeAlias

import dask

import swdb
from swdb.formats import Chunk
from swdb.integrations.dask import routing, serving
from swdb.integrations.dask.calls import Workers
from swdb.integrations.dask.layout import Shard

Write: TypeAlias = Callable[[Chunk, swdb.Collection], None]
_dask: Any = dask
_KEYS: Final = (*swdb.Record._fields, "dense")


def is_distributed(records: object) -> bool:
    return bool(_dask.is_dask_collection(records))


def partitions_of(records: Any) -> list[Any]:
    # Each type is recognised by a method, because importing `dask.dataframe` needs pandas.
    if not (hasattr(type(records), "foldby") or hasattr(type(records), "select_dtypes")):
        raise swdb.InputError(f"give a Dask Bag or DataFrame, not a {type(records).__name__}")
    return list(records.to_delayed())


def term_kind(workers: Workers, has_encoder: bool, partitions: list[Any]) -> str | None:
    """Returns the kind of terms in the first partition that has any."""
    for partition in partitions:
        found = workers.client.compute(_dask.delayed(_kind_of)(has_encoder, partition))
        if kind := found.result():
            return str(kind)
    return None


def ingest(
    workers: Workers, shards: Sequence[Shard], route: routing.Router, write: Write, parts: list[Any]
) -> None:
    """Writes the partitions to each shard in order.

    Writing has priority over reading more partitions, so that they do not pile up in memory.
    """
    addresses = workers.locate(shards)
    with workers.writing(shards) as token:
        last: list[Any] = [None] * len(shards)
        for number, partition in enumerate(parts):
            routed = _dask.delayed(_route)(route, number, partition)
            for shard in shards:
                part, step = routed[shard.place], partial(_write, token, write, shard, number)
                with _dask.annotate(workers=[addresses[shard]], priority=1):
                    last[shard.place] = _dask.delayed(step)(last[shard.place], part)
        futures = workers.client.compute(last, optimize_graph=False)
        try:
            errors = workers.gather(lambda shard: futures[shard.place].result(), addresses)
        finally:
            workers.client.cancel(futures)
    if error := next(filter(None, errors), None):
        raise error


def _kind_of(has_encoder: bool, partition: Any) -> str | None:
    try:
        kinds = (routing.term_kind(has_encoder, chunk) for chunk in _chunks(partition))
        return next(filter(None, kinds), None)
    except swdb.Error:
        return None  # Routing will report it.


def _route(route: routing.Router, number: int, partition: Any) -> list[Any]:
    """Returns each shard's part of each chunk, or else an error that stops all the shards."""
    try:
        return list(zip(*map(route, _chunks(partition)), strict=True))
    except swdb.Error as error:
        kept = "the partitions before it are stored" if number else "nothing was written"
        return [_with_context(error, f"partition {number}", kept)] * route.count


def _write(token: str, write: Write, shard: Shard, number: int, earlier: Any, part: Any) -> Any:
    """Writes one shard's part of a partition, and returns the first error so far, if any."""
    if earlier or isinstance(part, swdb.Error):
        return earlier or part
    try:
        for chunk in part:
            if chunk.ids:
                serving.write(token, partial(write, chunk), shard)
    except swdb.Error as error:
        return _with_context(error, f"{shard}, partition {number}", "only this shard stopped there")
    return None


def _with_context(error: swdb.Error, place: str, outcome: str) -> swdb.Error:
    return type(error)(f"{place}: {str(error).removesuffix('; nothing was written')}; {outcome}")


def _chunks(partition: Any) -> list[Chunk]:
    items = _rows_of(partition) if hasattr(partition, "to_dict") else list(partition)
    records = [_record_of(item) for item in items if not isinstance(item, Chunk)]
    ids, vectors, metadata, texts, dense = zip(*records, strict=True) if records else ((),) * 5
    loose = Chunk.of(ids, vectors, metadata=metadata, texts=texts, dense=dense)
    return [*(item for item in items if isinstance(item, Chunk)), loose]


def _record_of(item: Any) -> tuple[Any, ...]:
    fields = item._asdict() | {"dense": item.dense} if isinstance(item, swdb.Record) else item
    if not isinstance(fields, Mapping) or not {"id"} <= fields.keys() <= {*_KEYS}:
        shown = list(fields) if isinstance(fields, Mapping) else type(fields).__name__
        raise swdb.InputError(
            "a record must have the key id, and may have vector, metadata, text and dense; "
            f"got {shown}"
        )
    return tuple(map(fields.get, _KEYS))


def _rows_of(frame: Any) -> list[dict[str, Any]]:
    if "id" in frame and frame["id"].isna().any():
        raise swdb.InputError(f"row {frame['id'].isna().argmax()} has no id")
    rows: list[dict[str, Any]] = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for row in rows:
        if any(isinstance(row.get(key), str) for key in ("vector", "metadata", "dense")):
            raise swdb.InputError(
                f"record {row.get('id')!r} has a str in place of a dict or a list, because Dask "
                "turns objects into strings; "
                "build the frame under dask.config.set({'dataframe.convert-string': False})"
            )
    return rows
