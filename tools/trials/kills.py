"""Kills a writer at random moments, `size` times, and compares the database with a model."""

import itertools
import random
import time
from collections import Counter
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection
from pathlib import Path

import swdb
from swdb.storage import manifest
from tools.trials.harness import main, processes, require
from tools.trials.workload import State, state_of, step

# A new database is begun this often, so that some kills land in its making.
KILLS_A_DATABASE = 50
LONGEST_LIFE = 0.25


def run(folder: Path, kills: int, seed: int) -> Counter[str]:
    chance, counts = random.Random(seed), Counter[str]()
    for first in range(0, kills, KILLS_A_DATABASE):
        path, done, state = folder / f"{first}.swdb", 0, State()
        for kill in range(first, min(first + KILLS_A_DATABASE, kills)):
            life = chance.random() * (LONGEST_LIFE if done else 0.02 * (1 + kill - first))
            # With no other process, LMDB would simply start its locks afresh.
            with swdb.open(path, maintenance="manual") if done and kill % 4 else nullcontext():
                acknowledged = _kill(path, seed + first, done, life)
                found = _inspect(path, counts)
            for number in range(done, acknowledged):
                step(seed + first, number).model(state)
            counts["writes acknowledged"] += acknowledged - done
            done = acknowledged
            if found != state:
                state, done = step(seed + first, done).after(state), done + 1
                counts["kills between a commit and its acknowledgement"] += 1
            require(found == state, f"kill {kill}: a write is missing or partial")
            counts["kills"] += 1
        _require_no_leftovers(path)
    return counts


def _kill(path: Path, seed: int, first: int, seconds: float) -> int:
    """Returns how many steps have been acknowledged."""
    receiver, sender = processes.Pipe(duplex=False)
    writer = processes.Process(target=_write, args=(path, seed, first, sender))
    writer.start()
    sender.close()
    done: int = receiver.recv()
    time.sleep(seconds)
    writer.kill()
    writer.join()
    require(writer.exitcode == -9, f"the writer ended by itself, with {writer.exitcode}")
    with receiver, suppress(EOFError):
        while True:
            done = receiver.recv()
    return done


def _write(path: Path, seed: int, first: int, sender: Connection) -> None:
    sender.send(first)
    with swdb.open(path, durability="full" if first % 2 else "off", timeout=5) as db:
        for number in itertools.count(first):
            step(seed, number).run(db)
            sender.send(number + 1)


def _inspect(path: Path, counts: Counter[str]) -> State:
    with swdb.open(path, maintenance="manual") as db:
        with db.transaction():  # A dead writer's locks must be free.
            pass
        require(not (problems := db.check()), f"check found {problems}")
        counts["kills in a merge"] += _is_merging(db)
        return state_of(db)


def _require_no_leftovers(path: Path) -> None:
    with swdb.open(path, maintenance="manual", timeout=5) as db:
        for name in db:
            db[name].optimize()
        require(not _is_merging(db) and not db.check(), "a dead merge has left something behind")


def _is_merging(db: swdb.Database) -> bool:
    with db._store.read() as reader:
        return any(described.staged for described in manifest.every(reader))


if __name__ == "__main__":
    main(run, __doc__, 1000)
