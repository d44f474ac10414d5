"""Changes some parts of a stored record, and keeps the others."""

from __future__ import annotations

from enum import Enum
from typing import Any, Final

from swdb.errors import InputError, brief
from swdb.merging.changes import Change
from swdb.records import payloads
from swdb.segments import lookup
from swdb.writing.incoming import Incoming, check_records


class Unchanged(Enum):
    KEEP = "keep"

    def __repr__(self) -> str:
        return "<unchanged>"


KEEP: Final = Unchanged.KEEP


def updated(change: Change, id: int | str, vector: Any, metadata: Any, text: Any) -> Incoming:
    """Returns the stored record with these parts in place of its own, checked as a new one is."""
    old = lookup.need(change.writer, change.collection, id)
    try:
        merged = old.metadata if metadata is KEEP else _merge(old.metadata, metadata)
    except InputError as error:
        raise InputError(f"record {brief(id)}: {error}; nothing was written") from None
    vector = old.vector if vector is KEEP else {} if vector is None else vector
    return check_records(id, vector, merged, old.text if text is KEEP else text)


def _merge(old: dict[str, Any] | None, given: object) -> dict[str, Any] | None:
    if (changes := payloads.plain(given)) is None:
        return None
    merged = (old or {}) | changes
    return {name: value for name, value in merged.items() if changes.get(name, True) is not None}
