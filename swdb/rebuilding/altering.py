"""Changes the settings of a collection, by rebuilding it."""

from __future__ import annotations

from functools import partial
from typing import Any

from swdb.errors import Error, InputError
from swdb.merging.maintenance import Maintenance
from swdb.merging.optimizing import Progress, alone, merge_fully
from swdb.rebuilding.conversion import Conversion
from swdb.rebuilding.rebuild import Finishing, rebuild
from swdb.segments.views import OpenCollection
from swdb.settings import altered_settings
from swdb.storage.compacting import compact
from swdb.system.work import Work


def alter(
    maintenance: Maintenance,
    collection: OpenCollection,
    given: dict[str, Any],
    progress: Progress | None,
) -> None:
    store = maintenance.store
    store.check_writable()
    if store.is_in_scope:
        raise InputError("alter cannot run inside a transaction or a snapshot")
    with store.read() as reader:
        old = collection.view(reader).manifest.settings
    conversion = Conversion.between(store, collection, (old, altered_settings(old, given)), given)

    def run(work: Work) -> None:
        if conversion.new != old or conversion.outdated:
            finishing = Finishing(partial(merge_fully, store), tolerated=(Error,))
            try:
                rebuild(maintenance, collection, conversion, finishing, work.stage(0, 0.9))
            except InputError as error:
                cause = str(error).removesuffix("; nothing was written")
                raise InputError(f"{cause}. The collection is unchanged") from error.__cause__
            compact(store, work.stage(0.9, 1))
        work.advance(1.0)

    alone(maintenance, collection, run, progress)
