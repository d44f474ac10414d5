"""Runs an `update_many` that is too large for one transaction, by rebuilding the collection.

LMDB keeps the values that a transaction has changed in memory. A rebuild commits them a few at a
time, and is atomic all the same. It changes the records that are chosen when the draft takes over,
since each record is tested whenever it is copied.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from swdb.errors import Error, InputError
from swdb.filters.field_keys import record_keys
from swdb.filters.matching import Selection, keys_pass
from swdb.merging import policy
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.merging.optimizing import alone, merge_fully
from swdb.rebuilding.conversion import Conversion
from swdb.rebuilding.rebuild import Finishing, rebuild
from swdb.search import reading
from swdb.segments.views import OpenCollection
from swdb.storage.compacting import compact
from swdb.storage.store import Store
from swdb.system.work import Work
from swdb.writing.stored import StoredRecords
from swdb.writing.updating import merge_metadata


def is_too_large(
    store: Store, collection: OpenCollection, ids: list[int | str] | None, where: Selection | None
) -> bool:
    """Tells whether records of the mean size would take more memory than a merge may."""
    if store.is_in_scope:
        return False
    with store.read() as reader:
        view = collection.view(reader)
        chosen = reading.count(reader, collection, where)
    size = view.manifest.payload_bytes + sum(x.size for x in view.manifest.segments)
    chosen = chosen if ids is None else min(chosen, len(ids))
    return size * chosen > policy.most_bytes() // 2 * view.records


def update_by_rebuilding(
    maintenance: Maintenance,
    collection: OpenCollection,
    ids: list[int | str] | None,
    where: Selection | None,
    changes: dict[str, Any] | None,
) -> int:
    """Returns the number of chosen records."""
    store, listed, total = maintenance.store, None if ids is None else set(ids), 0

    def is_chosen(id: int | str, metadata: dict[str, Any] | None) -> bool:
        is_listed = listed is None or id in listed
        return is_listed and (where is None or keys_pass(where.filter, record_keys(id, metadata)))

    def edit(records: StoredRecords) -> StoredRecords:
        pairs = zip(records.ids, records.metadata, strict=True)
        merged = [merge_metadata(x, changes) if is_chosen(id, x) else x for id, x in pairs]
        return replace(records, metadata=merged)

    def index(draft: OpenCollection, work: Work) -> None:
        with suppress(InputError):  # If the budget cannot be met, flat segments will do.
            merge_fully(store, draft, work)

    def count(draft: Change) -> None:
        nonlocal total
        total = sum(1 for _ in reading.places(draft.writer, collection, ids, where))

    def run(work: Work) -> None:
        with store.read() as reader:
            settings = collection.view(reader).manifest.settings
        conversion = Conversion(settings, settings, edit=edit)
        rebuild(maintenance, collection, conversion, Finishing(index, count, (Error,)), work)
        compact(store, work)

    alone(maintenance, collection, run)
    return total
