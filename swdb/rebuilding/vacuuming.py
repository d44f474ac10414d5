"""Removes every trace of the deleted records from a database, and then shrinks its file."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from swdb.errors import InputError, NotFoundError
from swdb.merging.building import numbered
from swdb.merging.changes import Change
from swdb.merging.maintenance import Maintenance
from swdb.merging.merge import Merging
from swdb.merging.optimizing import alone, merge_fully, wait_for_merge
from swdb.merging.policy import Merge
from swdb.rebuilding.conversion import Conversion
from swdb.rebuilding.rebuild import Finishing, rebuild
from swdb.segments.views import OpenCollection, OpenCollections, View, bitmap_address
from swdb.storage import compacting, manifest, queries
from swdb.storage.manifest import Manifest
from swdb.storage.store import Store
from swdb.system.work import Work
from swdb_native.rows import listing


def vacuum(
    maintenance: Maintenance, collections: OpenCollections, prepare: Callable[[], None]
) -> None:
    """`prepare` runs first, once it is known that the file can be replaced."""
    store = maintenance.store
    store.check_writable()
    if store.is_in_scope:
        raise InputError("vacuum cannot run inside a transaction or a snapshot")
    compacting.check_replaceable(store, "vacuum")
    prepare()
    listed = _manifests(store)
    # Another thread may rename or rebuild a collection before its turn, so this looks again.
    while listed:
        missed = set()
        for described in listed:
            collection = collections.of(described)
            try:
                alone(maintenance, collection, partial(_purge, maintenance, collection))
            except NotFoundError:
                missed.add(described.identity)
        listed = [x for x in _manifests(store) if x.identity in missed] if missed else []
    compacting.compact_now(store, partial(wait_for_merge, store))


def _manifests(store: Store) -> list[Manifest]:
    with store.read() as reader:
        return manifest.every(reader)


def _purge(maintenance: Maintenance, collection: OpenCollection, work: Work) -> None:
    """Leaves the collection no deleted row, and no term that only deleted records had."""
    store = maintenance.store
    with store.read() as reader:
        view = collection.view(reader)
        uses_every_term = _uses_every_term(view)
        is_tuned = bool(queries.get(reader, collection.number))
    if uses_every_term:
        _merge(store, collection, work)
        if is_tuned:  # `alter` may have dropped terms that the queries still have.
            maintenance.apply(collection, _trim_tuning_queries)
    else:
        # Handles cache the numbers of terms, so a smaller dictionary takes a new collection.
        settings = view.manifest.settings
        finishing = Finishing(partial(_merge, store), _trim_tuning_queries)
        rebuild(maintenance, collection, Conversion(settings, settings), finishing, work)


def _uses_every_term(view: View) -> bool:
    used = np.zeros(view.manifest.vocabulary, np.bool_)
    for segment_view in view.segments:
        segment_view.segment.verify(("rows",))
        listing.mark_terms(segment_view.segment.address, bitmap_address(segment_view.live), used)
    return bool(used.all())


def _merge(store: Store, collection: OpenCollection, work: Work) -> None:
    """Optimizes, and makes sure that no segment is left that has deleted rows now.

    Optimizing alone may miss one, if the budget cannot be met or others write meanwhile.
    """
    with store.read() as reader:
        stale = {x.number for x in collection.view(reader).manifest.segments if x.deleted}
    with suppress(InputError):
        merge_fully(store, collection, work)

    def choose(described: Manifest) -> Merge | None:
        return next(
            (Merge((x.number,), "flat") for x in described.segments if x.number in stale), None
        )

    while stale and (merge := (merging := Merging(store, collection, None)).claim(choose)):
        merging.run(merge, work)


def _trim_tuning_queries(change: Change) -> None:
    """Leaves the stored queries only the terms that are still in the dictionary."""
    writer, collection = change.writer, change.collection
    if stored := queries.get(writer, collection.number):
        vectors = numbered(writer, collection, change.manifest, stored)
        named = [
            dict(zip(collection.terms.terms_of(writer, list(x)), x.values(), strict=True))
            for x in vectors
        ]
        queries.put(writer, collection.number, named)
