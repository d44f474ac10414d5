"""Compares a folder with its ledger, to find the files that must be read or forgotten."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Final

import swdb
from swdb.cli.sync.folder import Folder
from swdb.ledgers import Entry, passages_of

# A filter can hold only so many ids.
_IDS_AT_ONCE: Final = 50_000


@dataclass(slots=True)
class Changes:
    to_read: list[str] = field(default_factory=list)
    gone: list[str] = field(default_factory=list)
    # These files have a new status but the same content.
    touched: dict[str, Entry] = field(default_factory=dict)


def changes_of(
    collection: swdb.Collection, folder: Folder, label: str, entries: Mapping[str, Entry]
) -> Changes:
    changes, incomplete = Changes(), set(_incomplete(collection, label, entries))
    for name in folder.statuses:
        if (entry := entries.get(name)) is None or name in incomplete:
            changes.to_read.append(name)
        elif folder.has_stamp(name, entry):
            continue
        elif entry.digest and folder.digest(name) == entry.digest:
            changes.touched[name] = entry._replace(stamp=folder.stamp(name))
        else:
            changes.to_read.append(name)
    # Nothing is known of the files in a folder that could not be listed.
    unseen = tuple(f"{name}/" for name, status in folder.statuses.items() if status is None)
    changes.gone = [x for x in entries if x not in folder.statuses and not x.startswith(unseen)]
    return changes


def _incomplete(
    collection: swdb.Collection, label: str, entries: Mapping[str, Entry]
) -> Iterator[str]:
    """Yields the files of which something else has deleted a record. Counting is quickest."""
    others = list({id for entry in entries.values() for id, _ in entry.records})
    found = sum(
        collection.count({"$id": {"$in": others[start : start + _IDS_AT_ONCE]}})
        for start in range(0, len(others), _IDS_AT_ONCE)
    )
    passages = sum(entry.passages for entry in entries.values())
    if found != len(others) or collection.count(passages_of(label)) != passages:
        for name, entry in entries.items():
            if not all(id in collection for id in entry.ids(f"{label}/{name}")):
                yield name
