"""Seeded writes of every kind, each applied to a database and to a model of it."""

import random
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import swdb
from tools.trials.harness import require

# By collection and id.
State: TypeAlias = dict[str, dict[Any, swdb.Record]]

# Small enough that every kind of segment occurs, and merges never stop.
BUILD = swdb.BuildParams(buffer_rows=16, wave_rows=400)
DENSE_SIZE = 8
SETTINGS: dict[str, dict[str, Any]] = {
    "numbers": {"build": replace(BUILD, block_size=1)},
    "words": {"build": BUILD, "precision": "float16", "dense": DENSE_SIZE},
    "bytes": {"build": BUILD, "precision": "int8"},
    "counts": {"build": BUILD, "encoder": "bm25:english"},
}
NAMES = tuple(SETTINGS)


def state_of(db: swdb.Database) -> State:
    with db.snapshot():
        return {name: {x.id: x for x in checked(db[name], db[name].scan())} for name in db}


def dense_of(record: swdb.Record) -> list[float] | None:
    """Most records get a dense vector that follows from their sparse one.

    Comparing records leaves their dense vectors out, but this shows whether those belong to them.
    """
    weights = sorted(record.vector.values())[:DENSE_SIZE]
    return weights if len(weights) == DENSE_SIZE and record.text is not None else None


def checked(collection: swdb.Collection, records: Iterable[swdb.Record | None]) -> list[Any]:
    """Lists records that have been read, once each is known to have its own dense vector."""
    listed, has_dense = list(records), collection.settings["dense"] is not None
    for record in filter(None, listed):
        stored = None if record.dense is None else record.dense.tolist()
        wanted = dense_of(record) if has_dense else None
        require(stored == wanted, f"record {record.id!r} has the wrong dense vector")
    return listed


@dataclass(frozen=True)
class Records:
    """Makes records whose weights the collection with that name holds exactly."""

    random: random.Random
    terms: int = 40
    vocabulary: int = 600

    def vector(self, name: str) -> dict[Any, float]:
        chosen = self.random.sample(range(self.vocabulary), self.terms)
        names = [f"t{term}" for term in chosen] if name in ("words", "counts") else chosen
        most = 255 if name == "bytes" else 999
        weights = [most, *(self.random.randint(1, most) for _ in names[1:])]
        return {term: weight / 64 for term, weight in zip(names, weights, strict=True)}

    def record(self, name: str, number: int) -> swdb.Record:
        id = f"r{number}" if name == "words" else number
        if number % 5 == 0:
            return swdb.Record(id, self.vector(name), None, None)
        text = "text " * self.random.choice([1, 1, 9, 300])
        return swdb.Record(id, self.vector(name), {"group": self.random.randrange(50)}, text)

    def many(self, name: str, numbers: range | list[int]) -> list[swdb.Record]:
        return [self.record(name, number) for number in numbers]


def upsert(collection: swdb.Collection, records: list[swdb.Record]) -> None:
    ids, vectors, metadata, texts = zip(*records, strict=True)
    dense = list(map(dense_of, records)) if collection.settings["dense"] else None
    collection.upsert(ids, vectors, metadata=metadata, texts=texts, dense=dense)


@dataclass(frozen=True)
class Step:
    run: Callable[[swdb.Database], object]
    model: Callable[[State], object]

    def after(self, state: State) -> State:
        copy = {name: dict(records) for name, records in state.items()}
        self.model(copy)
        return copy


def step(seed: int, number: int, ids: int = 2500) -> Step:
    """The same seed and number always give the same step. The first makes the collections."""
    chance = random.Random(f"{seed} {number}")
    if number == 0:
        return _together([_create(name) for name in NAMES])
    if chance.random() < 0.02:
        name = chance.choice(NAMES)
        return Step(lambda db: db[name].optimize(), lambda state: None)
    if chance.random() < 0.03:
        return Step(partial(_reorganize, chance.choice(NAMES), chance.randrange(6)), lambda _: None)
    if chance.random() < 0.3:
        return _together([_write(chance, ids) for _ in range(chance.randint(2, 4))])
    return _write(chance, ids)


def _reorganize(name: str, kind: int, db: swdb.Database) -> None:
    """Makes one of the calls that change no record."""
    if kind == 0:
        with db.transaction():
            db.rename(name, "renamed")
            db.rename("renamed", name)
    elif kind < 3:
        with suppress(swdb.BusyError):  # Another process has the database open.
            db.vacuum()
    else:
        db[name].alter(build=replace(db[name].settings["build"], knn=kind))


def _create(name: str) -> Step:
    return Step(
        lambda db: db.collection(name, **SETTINGS[name]), lambda state: state.update({name: {}})
    )


def _together(steps: list[Step]) -> Step:
    def run(db: swdb.Database) -> None:
        with db.transaction():
            for part in steps:
                part.run(db)

    return Step(run, lambda state: [part.model(state) for part in steps])


def _write(chance: random.Random, ids: int) -> Step:
    name, kind = chance.choice(NAMES), chance.random()
    if kind < 0.05:
        where = {"group": chance.randrange(50)}
        return Step(
            lambda db: db[name].delete(where=where),
            lambda state: _remove(state[name], lambda record: record.metadata == where),
        )
    if kind < 0.1:
        old, new = {"group": chance.randrange(50)}, {"group": chance.randrange(50)}
        return Step(
            lambda db: db[name].update_many(where=old, metadata=new),
            lambda state: state[name].update(
                {x.id: x._replace(metadata=new) for x in state[name].values() if x.metadata == old}
            ),
        )
    size = chance.choice([1, 1, 1, 5, 20, 100])
    records = Records(chance).many(name, chance.sample(range(ids), size))
    if kind < 0.25:
        gone = {record.id for record in records}
        return Step(
            lambda db: db[name].delete(gone),
            lambda state: _remove(state[name], lambda record: record.id in gone),
        )
    return Step(
        lambda db: upsert(db[name], records),
        lambda state: state[name].update({record.id: record for record in records}),
    )


def _remove(records: dict[Any, swdb.Record], goes: Callable[[swdb.Record], bool]) -> None:
    for record in list(filter(goes, records.values())):
        del records[record.id]
