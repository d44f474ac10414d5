"""Flips `size` bytes of swdb's own values, one at a time, and cuts the file a tenth as often.

Every read must give an error or the right answer, and a repair must account for every record.
The same must hold when it then flips a quarter as many bytes of LMDB's own pages.
"""

import os
import random
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import lmdb

import swdb
from swdb.storage import keys, pages
from swdb.storage.rescuing import rescue_unopened
from swdb_native.base.tree import BRANCH, HEADER_BYTES
from tools.trials.harness import CRASH, FailedError, apart, main, require
from tools.trials.workload import DENSE_SIZE, SETTINGS, Records, State, checked, state_of, upsert

_FAILED = "failed"
_RIGHT, _WRONG = "right answers", "a wrong answer"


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
            return _WRONG
        return "an error" if _FAILED in found else _RIGHT


def make_specimen(folder: Path) -> Specimen:
    path, records = folder / "sound", Records(random.Random(0), terms=24)
    with swdb.open(path, durability="off", maintenance="manual") as db:
        for name, settings in SETTINGS.items():
            rows, knn = (2100, 90) if name == "numbers" else (60, 4)
            build = swdb.BuildParams(buffer_rows=16, wave_rows=50, knn=knn, block_size=1)
            settings = {**settings, "build": build, "dense": DENSE_SIZE}
            collection = db.collection(name, **settings)
            upsert(collection, records.many(name, range(rows)))
            collection.tune([records.vector(name) for _ in range(50)])
            collection.optimize()
            upsert(collection, records.many(name, range(rows - 10, rows + 30)))
            upsert(collection, records.many(name, range(rows + 25, rows + 35)))
        state = state_of(db)
    return Specimen(path, state, answers_of(path))


def answers_of(path: Path) -> list[Any]:
    records, reads = Records(random.Random(1), terms=60), list[Callable[[swdb.Database], object]]()
    reads.append(lambda db: db.collections())
    for name in SETTINGS:
        queries = [records.vector(name) for _ in range(6)]
        ids = [f"r{i}" if name == "words" else i for i in range(2200)]
        every_term, dense = Records(records.random, terms=600).vector(name), [1.0] * DENSE_SIZE
        for read in (
            lambda docs, queries=queries: [docs.search(query) for query in queries],
            lambda docs, queries=queries: docs.search_batch(queries, 50, recall=1.0),
            lambda docs, queries=queries: docs.search(queries[0], params=swdb.SearchParams()),
            lambda docs, ids=ids: checked(docs, docs.get_many(ids)),
            lambda docs, query=every_term: docs.search(query, 3000, recall=1.0, payload=False),
            lambda docs, queries=queries, dense=dense: docs.search(queries[1], dense=dense),
            lambda docs, dense=dense: docs.search(None, dense=dense, group_by="group"),
            lambda docs: docs.count_by("group"),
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
        require((outcome := specimen.outcome(path)) != _WRONG, f"{key!r}: {outcome}")
        with swdb.open(path, readonly=True) as db:
            require(db.check(), f"{key!r}: check has missed the damage")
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
        require((outcome := specimen.outcome(path)) != _WRONG, f"{length}: {outcome}")
        counts[f"truncations: {outcome}"] += 1
    return counts


def places_in_pages(path: Path) -> dict[str, list[int]]:
    """Returns the offsets of the bytes that LMDB itself wrote in the live pages, by their role."""
    data, places = (path / "data.mdb").read_bytes(), defaultdict[str, list[int]](list)
    with (path / "data.mdb").open("rb") as file:
        meta = pages.latest(pages.metas(file.fileno()))
    size = meta.page_bytes
    places["the first two pages"] = [*range(152), *range(size, size + 152)]
    waiting = [("the tree", meta.root), ("the free lists", meta.free_root)]
    for tree, number in waiting:
        if not (page := data[(start := number * size) : start + size]):
            continue
        is_branch, offsets = pages.HEADER.unpack_from(page)[1] == BRANCH, pages.offsets_in(page)
        role = f"{'branches' if is_branch else 'leaves'} of {tree}"
        places[f"{role}, headers"] += range(start, start + HEADER_BYTES)
        places[f"{role}, offsets"] += (start + HEADER_BYTES + x for x in range(2 * len(offsets)))
        for offset in offsets:
            _, flags, key_bytes = pages.NODE.unpack_from(page, offset)
            key = start + offset + pages.NODE.size
            places[f"{role}, nodes"] += range(start + offset, key)
            places[f"{role}, keys"] += range(key, value := key + key_bytes)
            if is_branch:
                waiting.append((tree, pages.child_at(page, offset)))
            elif flags:
                first = size * int.from_bytes(data[value : value + 8], "little")
                places["large values"] += [*range(value, value + 8), *range(first, first + 16)]
    return dict(sorted(places.items()))


def flip_pages(specimen: Specimen, count: int, chance: random.Random) -> Counter[str]:
    """Each role gets as many flips as any other, so the few bytes that matter most are hit too."""
    counts = Counter[str]()
    for role, places in islice(cycle(places_in_pages(specimen.path).items()), count):
        path, place, bits = specimen.copy(), chance.choice(places), chance.randrange(1, 256)
        flip_byte(path, place, bits)
        label = f"{role}: byte {place % 4096} of page {place // 4096}, by {bits}"
        require((outcome := apart(specimen.outcome, path)) != _WRONG, f"{label}: {outcome}")
        try:
            lost = repair_pages(specimen, path, outcome)
        except FailedError as error:
            raise FailedError(f"{label}: {error}") from None
        require(lost in (0, 1), f"{label}: the repair has lost {lost}")
        counts[f"flips in LMDB's pages: {outcome}"] += 1
        counts[f"flips in LMDB's pages: repaired, with {lost} lost"] += 1
    return counts


def flip_byte(path: Path, place: int, bits: int) -> None:
    with (path / "data.mdb").open("r+b", buffering=0) as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, place)[0] ^ bits]), place)


def repair_pages(specimen: Specimen, path: Path, outcome: str) -> object:
    """Does what `swdb check --repair` does, and returns how many records were lost."""
    if not (problems := apart(_problems, path)):
        require(outcome == _RIGHT, "check has missed the damage")
        return 0
    if problems in (CRASH, _FAILED):
        require(rescue_unopened(str(path)), "the repair doubts that it has the last commit")
    return apart(repair, specimen, path)


def _problems(path: Path) -> object:
    try:
        with swdb.open(path, readonly=True) as db:
            return db.check()
    except swdb.CorruptionError:
        return _FAILED


def run(folder: Path, flips: int, seed: int) -> Counter[str]:
    specimen, chance = make_specimen(folder), random.Random(seed)
    counts = flip_values(specimen, flips, chance) + truncate(specimen, flips // 10, chance)
    return counts + flip_pages(specimen, flips // 4, chance)


if __name__ == "__main__":
    main(run, __doc__, 1000)
