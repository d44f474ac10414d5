"""Kills `alter` and `vacuum` at `size` random moments each, and checks what each kill leaves."""

import random
import shutil
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import swdb
from swdb.folders import NEW_FILE
from swdb.storage import catalog, keys, manifest
from tools.trials.harness import main, processes, require
from tools.trials.workload import BUILD, Records, State, state_of, upsert

SECRET = "quetzalcoatl"
CALLS: dict[str, Callable[[swdb.Database], None]] = {
    "alter": lambda db: db["words"].alter(precision="float16"),
    "vacuum": lambda db: db.vacuum(),
}


def run(folder: Path, moments: int, seed: int) -> Counter[str]:
    chance, counts = random.Random(seed), Counter[str]()
    template, work = folder / "template", folder / "work"
    expected = _fill(template, chance)
    for name in CALLS:
        seconds = _kill(template, work, name, None)
        for moment in range(moments):
            _kill(template, work, name, seconds * (moment + chance.random()) / moments)
            counts[f"kills of {name}"] += 1
            counts[f"kills of {name} {_judge(work, expected)}"] += 1
    return counts


def _fill(path: Path, chance: random.Random) -> State:
    with swdb.open(path, durability="off", maintenance="manual") as db:
        words = db.collection("words", build=BUILD)
        upsert(words, Records(chance).many("words", range(500)))
        words.add(SECRET, {SECRET: 1.0}, metadata={SECRET: SECRET}, texts=SECRET)
        words.delete([SECRET, "r1", "r2"])
        return state_of(db)


def _kill(template: Path, work: Path, name: str, seconds: float | None) -> float:
    """Kills the call after this long, or else lets it end. Returns how long it ran."""
    shutil.rmtree(work, ignore_errors=True)
    shutil.copytree(template, work)
    receiver, sender = processes.Pipe(duplex=False)
    child = processes.Process(target=_call, args=(work, name, sender))
    child.start()
    with receiver, sender:
        sender.close()
        receiver.recv()
        started = time.monotonic()
        receiver.poll(seconds)
        took = time.monotonic() - started
        child.kill()
        child.join()
    require(child.exitcode == -9, f"{name} ended by itself, with {child.exitcode}")
    return took


def _call(path: Path, name: str, sender: Connection) -> None:
    db = swdb.open(path, maintenance="manual")
    sender.send("started")
    CALLS[name](db)
    sender.send("ended")
    time.sleep(60)


def _judge(path: Path, expected: State) -> str:
    """Returns the stage at which the kill came, as far as the files show it."""
    with swdb.open(path, durability="off", maintenance="manual", timeout=5) as db:
        stage = "with an unfinished copy of the file" if (path / NEW_FILE).exists() else _stage(db)
        require(state_of(db) == expected, f"a kill {stage} has changed the records")
        require(not (problems := db.check()), f"check found {problems}")
        db["words"].optimize()
        require(len(_numbers(db)) == 1, f"optimize has not removed what a kill {stage} left")
        require(not (path / NEW_FILE).exists(), "optimize has not removed an unfinished copy")
        db.vacuum()
        require(state_of(db) == expected and not db.check(), "the next vacuum has done damage")
    for file in path.iterdir():
        require(SECRET.encode() not in file.read_bytes(), f"{file.name} holds a deleted record")
    return stage


def _stage(db: swdb.Database) -> str:
    with db._store.read() as reader:
        (described,) = manifest.every(reader)
        has_unnamed = catalog.is_unnamed(reader, described.staged)
    if described.origin:
        return "before the old collection was deleted" if has_unnamed else "after the rebuild"
    return "during the rebuild" if has_unnamed else "before the rebuild"


def _numbers(db: swdb.Database) -> set[bytes]:
    with db._store.read() as reader:
        return {key[: keys.COLLECTION_BYTES] for key in reader.keys(keys.COLLECTIONS)}


if __name__ == "__main__":
    main(run, __doc__, 200)
