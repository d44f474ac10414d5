"""Flips `size` bytes of swdb's own values, one at a time, and cuts the file a tenth as often.

Every read must give an error or the right answer, and a repair must account for every record.
Then it flips a quarter as many bytes of LMDB's own pages, and counts what comes of that.
"""

import os
import random
import shutil
import struct
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import lmdb

import swdb
from swdb.storage import keys
from tools.trials.harness import main, processes, require
from tools.trials.workload import DENSE_SIZE, NAMES, Records, State, checked, state_of, upsert

_FAILED = "failed"


@dataclass(frozen=True)
class Specimen:
    """A database with every kind of value, and what it holds and answers."""

    path: Path
    state: State
    answers: list[Any]

    def copy(self) -> Path:
        copy = self.path.with_name("damaged")
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(self.path, copy)
        return copy

    def outcome(self, path: Path) -> str:
        found = answers_of(path)
        if any(x not in (right, _FAILED) for x, right in zip(found, self.answers, strict=True)):
            return "a wrong answer"
        return "an error" if _FAILED in found else "right answers"


def make_specimen(folder: Path) -> Specimen:
    path, records = folder / "sound", Records(random.Random(0), terms=24)
    with swdb.open(path, durability="off", maintenance="manual") as db:
        for name, rows, knn in zip(NAMES, (2100, 60), (90, 4), strict=True):
            build = swdb.BuildParams(buffer_rows=16, wave_rows=50, knn=knn, block_size=1)
            collection = db.collection(name, build=build, dense=DENSE_SIZE)
            upsert(collection, records.many(name, range(rows)))
            collection.tune([records.vector(name) for _ in range(50)])
            collection.optimize()
            upsert(collection, records.many(name, range(rows - 10, rows + 30)))
            upsert(collection, records.many(name, range(rows + 25, rows + 35)))
        state = state_of(db)
    return Specimen(path, state, answers_of(path))


def answers_of(path: Path) -> list[Any]:
    records, reads = Records(random.Random(1), terms=60), list[Callable[[swdb.Database], object]]()
    for name in NAMES:
        queries = [records.vector(name) for _ in range(6)]
        ids = [f"r{i}" if name == "words" else i for i in range(0, 2200, 7)]
        for read in (
            lambda docs, queries=queries: [docs.search(query) for query in queries],
            lambda docs, queries=queries: docs.search_batch(queries, 50, recall=1.0),
            lambda docs, queries=queries: docs.search(queries[0], params=swdb.SearchParams()),
            lambda docs, ids=ids: checked(docs, docs.get_many(ids)),
            lambda docs: docs.count({"group": {"$gte": 20}}),
            lambda docs: checked(docs, docs.scan({"group": 7})),
        ):
            reads.append(partial(_on, name, read))
    try:
        with swdb.open(path, readonly=True) as db:
            return [_answer(db, read) for read in reads]
    except swdb.CorruptionError:
        return [_FAILED] * len(reads)


def _on(name: str, read: Callable[[swdb.Collection], object], db: swdb.Database) -> object:
    return read(db[name])


def _answer(db: swdb.Database, read: Callable[[swdb.Database], object]) -> object:
    try:
        return read(db)
    except swdb.CorruptionError:
        return _FAILED


def keys_by_kind(path: Path) -> dict[bytes, list[bytes]]:
    """So that the few values of some kinds are hit as often as the many of others."""
    kinds = defaultdict(list)
    with lmdb.open(str(path), readonly=True, lock=False) as files, files.begin() as txn:
        for key in txn.cursor().iternext(values=False):
            kind = key[keys.COLLECTION_BYTES :][:1] if key[:1] == keys.COLLECTIONS else key[:1]
            is_segment = kind == keys.SEGMENTS
            kinds[key[keys.SEGMENT_BYTES :].partition(b".")[0] if is_segment else kind].append(key)
    return dict(sorted(kinds.items()))


def flip_value(path: Path, key: bytes, chance: random.Random) -> None:
    with lmdb.open(str(path), 1 << 30, sync=False) as files, files.begin(write=True) as txn:
        value = bytearray(txn.get(key) or b"")
        value[chance.randrange(len(value))] ^= chance.randrange(1, 256)
        txn.put(key, value)


def repair(specimen: Specimen, path: Path) -> int:
    """Returns how many records were lost."""
    with swdb.open(path, durability="off", maintenance="manual") as db:
        require(db.check(), "check has missed the damage")
        lost = db.repair()
        require(not db.check(), f"after a repair: {db.check()}")
        kept = {
            name: {id: record for id, record in records.items() if id not in lost.get(name, ())}
            for name, records in specimen.state.items()
        }
        require(state_of(db) == kept, f"a repair has lost other records than {lost}")
    return sum(map(len, lost.values()))


def flip_values(specimen: Specimen, count: int, chance: random.Random) -> Counter[str]:
    counts = Counter[str]()
    for kind, choices in islice(cycle(keys_by_kind(specimen.path).items()), count):
        path, key = specimen.copy(), chance.choice(choices)
        flip_value(path, key, chance)
        require((outcome := specimen.outcome(path)) != "a wrong answer", f"{key!r}: {outcome}")
        lost, most = repair(specimen, path), int(kind in (b"arow_data", keys.HEAD, keys.PAYLOADS))
        require(lost <= most, f"{key!r}: one byte lost {lost} records")
        counts.update(
            [f"flips in values: {outcome}", f"flips in values: repaired, with {lost} lost"]
        )
    return counts


def truncate(specimen: Specimen, count: int, chance: random.Random) -> Counter[str]:
    counts, size = Counter[str](), (specimen.path / "data.mdb").stat().st_size
    edges = [0, 1, 200, 4096, 8191, 8192, size - 4096, size - 1]
    for length in [*edges, *(chance.randrange(size) for _ in range(count))][:count]:
        os.truncate((path := specimen.copy()) / "data.mdb", length)
        require((outcome := specimen.outcome(path)) != "a wrong answer", f"{length}: {outcome}")
        counts[f"truncations: {outcome}"] += 1
    return counts


def flip_pages(specimen: Specimen, count: int, chance: random.Random) -> Counter[str]:
    """In the headers, offsets and first nodes of LMDB's pages, stale ones included."""
    counts, data = Counter[str](), (specimen.path / "data.mdb").read_bytes()
    starts = [
        x for x in range(0, len(data), 4096) if struct.unpack_from("Q", data, x)[0] == x >> 12
    ]
    for _ in range(count):
        place = chance.choice(starts) + chance.choice(
            [chance.randrange(152), -chance.randrange(1, 64) % 4096]
        )
        path = specimen.copy()
        with (path / "data.mdb").open("r+b") as file:
            file.seek(place)
            file.write(bytes([data[place] ^ chance.randrange(1, 256)]))
        outcome = _apart(specimen.outcome, path)
        if outcome != "right answers":
            outcome += f", which {_apart(_verdict, path)}"
        if outcome.endswith("misses"):
            outcome += f" (byte {place % 4096} of page {place // 4096})"
        counts[f"flips in LMDB's pages: {outcome}"] += 1
    return counts


def _verdict(path: Path) -> str:
    try:
        with swdb.open(path, readonly=True) as db:
            return "check reports" if db.check() else "check misses"
    except swdb.Error:
        return "open reports"


def _apart(task: Callable[[Path], str], path: Path) -> str:
    receiver, sender = processes.Pipe(duplex=False)
    process = processes.Process(target=_serve, args=(task, path, sender))
    process.start()
    sender.close()
    with receiver:
        try:
            return str(receiver.recv())
        except EOFError:
            return "a crash"
        finally:
            process.join()


def _serve(task: Callable[[Path], str], path: Path, sender: Connection) -> None:
    try:
        sender.send(task(path))
    except swdb.Error:
        sender.send("an error")


def run(folder: Path, flips: int, seed: int) -> Counter[str]:
    specimen, chance = make_specimen(folder), random.Random(seed)
    counts = flip_values(specimen, flips, chance) + truncate(specimen, flips // 10, chance)
    return counts + flip_pages(specimen, flips // 4, chance)


if __name__ == "__main__":
    main(run, __doc__, 1000)
