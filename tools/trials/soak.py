"""Four processes write, search and merge for `size` seconds, as a busy app would. Linux only.

Each has two threads, and a main thread with asyncio tasks, a signal handler, forks and copies of
the folder. Every write that was acknowledged must be there at the end.
"""

import random
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import swdb
from tools.bench.startup.process import anonymous_bytes
from tools.trials import app
from tools.trials.harness import main, processes, require
from tools.trials.workload import BUILD, DENSE_SIZE, Records, checked, upsert

PROCESSES, THREADS = 4, 2
RECORDS = 6000
ACCOUNTS, BALANCE = 20, 100
# The peak of the last third of the run may be this many times that of the middle third.
LEVEL = 1.1
SHORTEST_JUDGED = 120


def run(folder: Path, seconds: int, seed: int) -> Counter[str]:
    path = folder / "soak.swdb"
    with swdb.open(path, maintenance="manual") as db:
        docs = db.collection("words", build=BUILD, dense=DENSE_SIZE)
        upsert(docs, Records(random.Random(seed)).many("words", range(RECORDS)))
        db.collection("accounts").add(range(ACCOUNTS), metadata=[{"sum": BALANCE}] * ACCOUNTS)
        db.collection(app.LEDGER, build=BUILD)
    counts, start = Counter[str](), time.time()
    peaks = {"file": [0, 0, 0], "memory of one process": [0, 0, 0]}
    with ProcessPoolExecutor(PROCESSES, processes) as pool:
        seeds = range(100 * seed, 100 * seed + PROCESSES)
        jobs = [pool.submit(_process, path, start + seconds, x) for x in seeds]
        while (third := int(3 * (time.time() - start) / seconds)) < 3:
            if any(job.done() and job.exception() for job in jobs):
                break
            memory = max(anonymous_bytes(pid) for pid in pool._processes)
            for peak, size in zip(
                peaks.values(), ((path / "data.mdb").stat().st_size, memory), strict=True
            ):
                peak[third] = max(peak[third], size)
            time.sleep(0.2)
        acknowledged: dict[str, int] = {}
        for job in jobs:
            counted, written = job.result()
            counts += counted
            acknowledged |= written
    with swdb.open(path, readonly=True) as db:
        require(not db.check(), f"check found {db.check()}")
        app.require_all(db, acknowledged)
    for what, sizes in peaks.items():
        counts.update({f"KiB, peak {what}, third {i + 1}": x >> 10 for i, x in enumerate(sizes)})
        require(seconds < SHORTEST_JUDGED or sizes[2] <= LEVEL * sizes[1], f"{what} grows: {sizes}")
    return counts


def _process(path: Path, end: float, seed: int) -> tuple[Counter[str], dict[str, int]]:
    with swdb.open(path, durability="off") as db, ThreadPoolExecutor(THREADS) as pool:
        seeds = [f"{seed} {thread}" for thread in range(THREADS)]
        threads = pool.map(partial(_thread, db, end), seeds)
        main_thread = app.App(db, seed)
        main_thread.run(end)
        return sum(threads, main_thread.counts), main_thread.acknowledged


def _thread(db: swdb.Database, end: float, seed: str) -> Counter[str]:
    chance, counts = random.Random(seed), Counter[str]()
    actions = {
        "transfers": _transfer,
        "writes": _write,
        "snapshots": _read,
        "hybrid searches": _search_hybrid,
        "calls of update_many": _update_many,
        "optimizes": _optimize,
        "checks": _check,
    }
    while time.time() < end:
        (name,) = chance.choices(list(actions), [100, 100, 200, 40, 5, 0.3, 0.3])
        actions[name](db, chance)
        counts[name] += 1
    return counts


def _transfer(db: swdb.Database, chance: random.Random) -> None:
    accounts = db["accounts"]
    with db.transaction():
        for id, change in zip(chance.sample(range(ACCOUNTS), 2), (-1, 1), strict=True):
            accounts.update(id, metadata={"sum": _balance(accounts[id]) + change})


def _write(db: swdb.Database, chance: random.Random) -> None:
    """Leaves the number of records as it was."""
    records = Records(chance).many("words", chance.sample(range(RECORDS), chance.choice([1, 30])))
    with db.transaction():
        db["words"].delete(records[0].id)
        upsert(db["words"], records)


def _read(db: swdb.Database, chance: random.Random) -> None:
    docs, query = db["words"], Records(chance).vector("words")
    where = chance.choice([None, {"group": {"$lt": chance.randrange(5, 50)}}])
    with db.snapshot():
        hits = docs.search(query, where=where)
        require(sum(map(_balance, db["accounts"].scan())) == ACCOUNTS * BALANCE, "a sum is torn")
        require((len(docs), len(hits)) == (RECORDS, 10), "a count is torn")
        records = checked(docs, (docs[hit.id] for hit in hits))
        for hit, record in zip(hits, records, strict=True):
            score = sum(weight * query.get(term, 0) for term, weight in record.vector.items())
            require(hit == (record.id, score, record.metadata, record.text), "a hit is torn")
        require(docs.search(query, where=where) == hits, "a snapshot has moved")
    error = docs.stats()["maintenance"]["error"]
    require(error is None, f"a merge failed: {error}")


def _search_hybrid(db: swdb.Database, chance: random.Random) -> None:
    query, dense = Records(chance).vector("words"), [chance.random() for _ in range(DENSE_SIZE)]
    with db.snapshot():
        hits = db["words"].search(query, dense=dense, group_by="group")
        groups = [hit.metadata["group"] for hit in hits if hit.metadata]
        require(len(hits) == 10 and len(set(groups)) == len(groups), "the groups are torn")
        require(db["words"].search(query, dense=dense, group_by="group") == hits, "a hit has moved")


def _update_many(db: swdb.Database, chance: random.Random) -> None:
    """Keeps the groups about as large as each other."""
    where = {"$id": {"$in": [f"r{x}" for x in chance.sample(range(RECORDS), 20) if x % 5]}}
    db["words"].update_many(where=where, metadata={"group": chance.randrange(50)})


def _optimize(db: swdb.Database, chance: random.Random) -> None:
    db["words"].optimize()


def _check(db: swdb.Database, chance: random.Random) -> None:
    require(not (problems := db.check()), f"check found {problems}")


def _balance(record: swdb.Record) -> int:
    return int((record.metadata or {})["sum"])


if __name__ == "__main__":
    main(run, __doc__, 600)
