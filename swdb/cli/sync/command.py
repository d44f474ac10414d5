"""Syncs the folders of one command in turn, and then does any maintenance that is due."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Final

import swdb
from swdb.cli.output import counted, say
from swdb.cli.progress import progress
from swdb.cli.sync.folder import Folder
from swdb.cli.sync.syncing import FolderSync
from swdb.formats.reading import FileReader

# Optimizing rebuilds the whole index, so it waits until this share of the records has changed.
_CHANGED_SHARE: Final = 0.1
_LISTED_CONFLICTS: Final = 10


def sync_folders(
    collection: swdb.Collection,
    folders: Sequence[Folder],
    reader: FileReader,
    say_notes: Callable[[], None],
    *,
    replace: bool,
) -> str:
    """Returns a summary. A file whose ids are taken raises an error once the rest is done."""
    summaries, conflicts, records = [], [], 0
    for folder in folders:
        job = FolderSync(collection, folder, reader, replace=replace)
        try:
            with progress("Syncing", "records") as report:
                for share in job.run():
                    say_notes()
                    report(share, job.records)
        except BaseException as error:
            error.add_note("Each file has its old records or its new ones; run it again to finish")
            raise
        summaries.append(job.summary())
        conflicts += job.conflicts
        records += job.records
    if _is_worth_optimizing(collection, records):
        with progress("Indexing") as report:
            collection.optimize(progress=report)
    summary = f"Synced {' and '.join(summaries)}"
    for conflict in conflicts[:_LISTED_CONFLICTS]:
        say(f"{conflict}.")
    if conflicts:
        raise swdb.DuplicateIdError(
            f"left out {counted(len(conflicts), 'file')} whose ids are taken. {summary}"
        )
    return summary


def _is_worth_optimizing(collection: swdb.Collection, changed_now: int) -> bool:
    """Earlier syncs have left deleted rows, and rows in small segments that are not wave."""
    figures = collection.stats()
    by_size = sorted(figures["segments"], key=lambda segment: segment["rows"])
    scattered = sum(segment["rows"] for segment in by_size[:-1] if segment["kind"] != "wave")
    changed = max(changed_now, figures["deleted"] + scattered)
    return bool(changed > _CHANGED_SHARE * figures["records"])
