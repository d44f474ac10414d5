"""A shard's place among the others, which its own files record."""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass
from typing import Any, Final

import swdb

# In each shard's database, this collection has a *stamp* for each sharded one.
_STAMPS: Final = "swdb.shards"


@dataclass(frozen=True)
class Shard:
    workers: tuple[str, ...]  # Those of all shards, sorted.
    place: int
    path: str
    name: str
    layout: str = ""  # Random, and the same in all shards.

    @property
    def worker(self) -> str:
        return self.workers[self.place]

    def __str__(self) -> str:
        return f"shard {self.worker!r} ({self.path})"


def shards_of(mapping: Any, name: object) -> list[Shard]:
    if not isinstance(name, str) or name == _STAMPS:
        raise swdb.InputError(f"{name!r} cannot name a sharded collection")
    try:
        paths = {str(worker): os.fsdecode(path) for worker, path in mapping.items()}
    except (AttributeError, TypeError):
        paths = {}
    if not paths or len(paths) != len(mapping):
        raise swdb.InputError(f"shards must map distinct workers' names to paths, not {mapping!r}")
    workers = tuple(sorted(paths))
    return [Shard(workers, place, paths[worker], name) for place, worker in enumerate(workers)]


def read_stamp(shard: Shard) -> dict[str, Any] | None:
    """It makes no directory, since the path may be wrong."""
    try:
        with swdb.open(shard.path, readonly=True) as database:
            record = database[_STAMPS].get(shard.name) if _STAMPS in database else None
            if record is None and shard.name in database and len(database[shard.name]):
                raise swdb.InputError(f"its collection {shard.name!r} is not a shard")
            return None if record is None else record.metadata
    except swdb.NotFoundError:
        return None


def stamp(settings: dict[str, Any], layout: str | None, shard: Shard) -> str:
    """The first shard names the layout, so two clients that start at once agree on it."""
    with swdb.open(shard.path) as database, database.transaction():
        stamps = database.collection(_STAMPS)
        old = (record := stamps.get(shard.name)) and record.metadata
        layout = layout or (old["layout"] if old else uuid.uuid4().hex)
        if not (old and old["ready"]):
            if old and shard.name in database and not len(database[shard.name]):
                database.drop(shard.name)  # A start that failed may have had other settings.
            database.collection(shard.name, **settings)
            place = {"layout": layout, "workers": shard.workers, "place": shard.place}
            stamps.upsert(shard.name, metadata=place | {"ready": False})
    return layout


def verify(settings: dict[str, Any], shard: Shard) -> None:
    if (found := read_stamp(shard)) is None:
        raise swdb.InputError(f"it holds no shard of {shard.name!r}: is the path right?")
    if (tuple(found["workers"]), found["place"]) != (shard.workers, shard.place):
        raise swdb.InputError(
            f"it holds the shard of {found['workers'][found['place']]!r} among "
            f"{found['workers']}, and a mapping cannot change"
        )
    if found["layout"] != shard.layout:
        raise swdb.InputError("it belongs to another sharded collection than the other shards")
    with swdb.open(shard.path, readonly=True) as database:
        database.collection(shard.name, **settings)


def make_ready(shard: Shard) -> None:
    with swdb.open(shard.path) as database:
        database[_STAMPS].update(shard.name, metadata={"ready": True})
