"""Records in each shard's own database which sharded collection it belongs to, and its position.

This *membership* is the metadata of one record, whose id is the sharded collection's name. It has
the keys `layout`, `workers` and `place`, as in `Shard`, and `ready`, which is set once every shard
has a membership.
"""

from __future__ import annotations

import os
import uuid
from dataclasses import dataclass
from typing import Any, Final

import swdb

# The collection that holds a database's memberships.
_MEMBERSHIPS: Final = "swdb.shards"


@dataclass(frozen=True)
class Shard:
    workers: tuple[str, ...]  # The names of all the shards' workers, sorted.
    place: int  # This shard's position in `workers`.
    path: str
    name: str
    layout: str = ""  # A random name that all shards of the collection share.

    @property
    def worker(self) -> str:
        return self.workers[self.place]

    def __str__(self) -> str:
        return f"shard {self.worker!r} ({self.path})"


def shards_of(mapping: Any, name: object) -> list[Shard]:
    if not isinstance(name, str) or name == _MEMBERSHIPS:
        raise swdb.InputError(f"{name!r} cannot be the name of a sharded collection")
    try:
        paths = {str(worker): os.fsdecode(path) for worker, path in mapping.items()}
    except (AttributeError, TypeError):
        paths = {}
    if not paths or len(paths) != len(mapping):
        raise swdb.InputError(f"shards must map each worker's name to one path, not {mapping!r}")
    workers = tuple(sorted(paths))
    return [Shard(workers, place, paths[worker], name) for place, worker in enumerate(workers)]


def read_membership(shard: Shard) -> dict[str, Any] | None:
    """Returns None if there is none. It creates no directory, because the path may be wrong."""
    try:
        with swdb.open(shard.path, readonly=True) as database:
            record = database[_MEMBERSHIPS].get(shard.name) if _MEMBERSHIPS in database else None
            if record is None and shard.name in database and len(database[shard.name]):
                raise swdb.InputError(f"its collection {shard.name!r} is not a shard")
            return None if record is None else record.metadata
    except swdb.NotFoundError:
        return None


def write_membership(settings: dict[str, Any], layout: str | None, shard: Shard) -> str:
    """Creates the shard if it is not ready yet, and returns the layout's name.

    The first shard is given no name and chooses one, so two clients that start at once agree on it.
    """
    with swdb.open(shard.path) as database, database.transaction():
        memberships = database.collection(_MEMBERSHIPS)
        old = (record := memberships.get(shard.name)) and record.metadata
        layout = layout or (old["layout"] if old else uuid.uuid4().hex)
        if not (old and old["ready"]):
            if old and shard.name in database and not len(database[shard.name]):
                database.drop(shard.name)  # A failed attempt may have used other settings.
            database.collection(shard.name, **settings)
            place = {"layout": layout, "workers": shard.workers, "place": shard.place}
            memberships.upsert(shard.name, metadata=place | {"ready": False})
    return layout


def verify(settings: dict[str, Any], shard: Shard) -> None:
    if (found := read_membership(shard)) is None:
        raise swdb.InputError(f"it holds no shard of {shard.name!r}; check the path")
    if (tuple(found["workers"]), found["place"]) != (shard.workers, shard.place):
        raise swdb.InputError(
            f"it holds the shard of {found['workers'][found['place']]!r} among "
            f"{found['workers']}, and a mapping cannot change after its first use"
        )
    if found["layout"] != shard.layout:
        raise swdb.InputError("it belongs to another sharded collection than the other shards do")
    with swdb.open(shard.path, readonly=True) as database:
        database.collection(shard.name, **settings)


def make_ready(shard: Shard) -> None:
    with swdb.open(shard.path) as database:
        database[_MEMBERSHIPS].update(shard.name, metadata={"ready": True})
