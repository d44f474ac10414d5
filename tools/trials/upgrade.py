"""Upgrades databases that the first release wrote. It kills the upgrade at `size` moments.

Install commit 7dd77af with its extra `dask` in a virtual environment, and give that environment's
interpreter in the variable SWDB_RELEASE.
"""

import os
import random
import resource
import shutil
import signal
import time
from collections import Counter
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

import swdb
from swdb.folders import DATA_FILE
from swdb.storage import keys, manifest, versions
from tools.bench.interpreter import Interpreter
from tools.trials import first_release
from tools.trials.first_release import Description, describe, outcome_of
from tools.trials.harness import apart, main, processes, require

_NOBODY = 65534
_DISK_SIZES = 40


def run(folder: Path, moments: int, seed: int) -> Counter[str]:
    if not (python := os.environ.get("SWDB_RELEASE")):
        raise SystemExit(__doc__)
    template = folder / "template"
    with Interpreter(Path(python)) as old:
        old.call(first_release.write, template)
        with Interpreter(Path(python)) as dying, suppress(RuntimeError):
            dying.call(first_release.die_in_merge, template)
        require(_has_unfinished_merge(template), "the first release has left no unfinished merge")
        expected = old.call(describe, template)
        _read_without_writing(template, expected)
        _share_with_first_release(old, _copy(template))
        _upgrade_shards(old, folder / "shards")
    counts = kill(template, expected, moments, random.Random(seed))
    counts["records"] = sum(len(described[1]) for described in expected.values())
    return counts + fill_disk(template, expected, _DISK_SIZES)


def _read_without_writing(template: Path, expected: Description) -> None:
    path = _copy(template)
    with swdb.open(path) as db:
        for name, (_, records, *_) in expected.items():
            for record in records[:1]:
                require(db[name].search(record[1]), "an approximate search has found nothing")
        require(not db.check() and describe(path) == expected, "the new code reads other records")
    require(_data(path) == _data(template), "reading has changed the data file")
    before = {file: file.read_bytes() for file in path.iterdir()}
    for file in (*before, path):
        file.chmod(0o555)
    try:
        require(apart(_describe_as_nobody, path) == expected, "a read-only user reads otherwise")
        require({x: x.read_bytes() for x in path.iterdir()} == before, "a read has changed a file")
    finally:
        path.chmod(0o755)


def _describe_as_nobody(path: Path) -> Description:
    if not os.getuid():  # Root may write any file.
        describe(path.with_name("template"))  # The other user may be unable to import modules.
        path.parent.chmod(0o755)
        os.setuid(_NOBODY)
    return describe(path)


def _share_with_first_release(old: Interpreter, path: Path) -> None:
    old.call(first_release.hold, path)
    before = _data(path)
    require(outcome_of(lambda: _upgrade(path)) == "BusyError", "an upgrade has ignored a process")
    require(_data(path) == before, "an upgrade that was refused has written")
    require(old.call(first_release.try_held) == {"works"}, "a refused upgrade has disturbed")
    old.call(first_release.let_go)
    _upgrade(path)
    before = _data(path)
    outcomes = old.call(first_release.try_to_open, path)
    require(outcomes == {"VersionError"}, f"the first release meets format 2 with {outcomes}")
    require(_data(path) == before, "the first release has written to format 2")


def _upgrade_shards(old: Interpreter, folder: Path) -> None:
    expected = old.call(first_release.use_shards, folder, fill=True)
    for fill in (False, True):
        require(first_release.use_shards(folder, fill=fill) == expected, "the shards differ")
    require(all(_stage(path) == "after the upgrade" for path in folder.iterdir()), "an old shard")


def kill(
    template: Path, expected: Description, moments: int, chance: random.Random
) -> Counter[str]:
    """A third of the kills aim at the first write, and the others at the new indexes."""
    counts, times = Counter[str](), _kill(_copy(template), None)
    for moment in range(moments):
        span = 1.5 * times[0] if moment % 3 == 0 else times[1]
        _kill(path := _copy(template), span * (moment + chance.random()) / moments)
        counts[f"kills {_judge(path, expected, finish=moment % 4 == 0)}"] += 1
    return counts


def _kill(path: Path, seconds: float | None) -> list[float]:
    """Kills the upgrade after this long, or else returns when its first write and it all ended."""
    receiver, sender = processes.Pipe(duplex=False)
    child = processes.Process(target=_upgrade_and_wait, args=(path, sender))
    child.start()
    with receiver, sender:
        receiver.recv()
        started = time.monotonic()
        times = [receiver.recv() - started for _ in range(2 * (seconds is None))]
        time.sleep(seconds or 0)
        child.kill()
        child.join()
    require(child.exitcode == -9, f"the upgrade ended by itself, with {child.exitcode}")
    return times


def _upgrade_and_wait(path: Path, sender: Connection) -> None:
    with swdb.open(path, maintenance="manual") as db:
        sender.send(None)
        with db.transaction():
            pass
        sender.send(time.monotonic())
        _upgrade(path)
        sender.send(time.monotonic())
    time.sleep(600)


def fill_disk(template: Path, expected: Description, sizes: int) -> Counter[str]:
    """A limit on the size of files stands for the disk. The first leaves no room at all."""
    counts, compact = Counter[str](), template.with_name("compact")
    shutil.rmtree(compact, ignore_errors=True)
    with swdb.open(template, readonly=True) as db:
        db.backup(compact)
    for step in range(sizes):
        size = len(_data(path := _copy(compact)))
        outcome = apart(_upgrade_within, path, size + int(size * (step / sizes) ** 3))
        require(outcome in ("works", "StorageError"), f"a full disk has given {outcome}")
        counts[f"full disks {_judge(path, expected, finish=step % 4 == 0)}: {outcome}"] += 1
    return counts


def _upgrade_within(path: Path, most_bytes: int) -> str:
    swdb.open(path, readonly=True).close()  # This makes the lock file.
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    return outcome_of(lambda: _upgrade(path))


def _upgrade(path: Path) -> None:
    with swdb.open(path, maintenance="manual", timeout=5) as db:
        for name in db:
            db[name].optimize()


def _judge(path: Path, expected: Description, *, finish: bool) -> str:
    stage = _stage(path)
    if finish:
        _upgrade(path)
        require(_stage(path) == "after the upgrade", f"an upgrade cut short {stage} cannot end")
    require(describe(path) == expected, f"an upgrade cut short {stage} has changed the records")
    with swdb.open(path, readonly=True) as db:
        require(not (problems := db.check()), f"{stage}, check found {problems}")
    return stage


def _stage(path: Path) -> str:
    with swdb.open(path, readonly=True) as db, db._store.read() as reader:
        if versions.read(reader.raw, db.path) == versions.FIRST:
            return "before the first commit"
        described = manifest.every(reader)
    has_old = any(x.kind == "wave" and not x.size for one in described for x in one.segments)
    is_done = not has_old and not any(one.staged for one in described)
    return "after the upgrade" if is_done else "while the indexes were being rebuilt"


def _has_unfinished_merge(path: Path) -> bool:
    with swdb.open(path, readonly=True) as db, db._store.read() as reader:
        return any(reader.keys(keys.segment(x.number, x.staged)) for x in manifest.every(reader))


def _copy(template: Path) -> Path:
    shutil.rmtree(path := template.with_name("work"), ignore_errors=True)
    shutil.copytree(template, path)
    return path


def _data(path: Path) -> bytes:
    return (path / DATA_FILE).read_bytes()


if __name__ == "__main__":
    main(run, __doc__, 200)
