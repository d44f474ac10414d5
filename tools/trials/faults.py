"""Fails the n-th storage call of each kind of write, for every `size`-th n: once, and for good."""

import errno
import fcntl
import itertools
import logging
import os
import random
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lmdb

import swdb
from swdb.storage import keys
from tools.trials.damage import flip_value, keys_by_kind
from tools.trials.harness import main, require
from tools.trials.workload import DENSE_SIZE, Records, State, state_of, upsert

# These only let go of something or read a number from memory, so they do not fail.
_HARMLESS = {"abort", "close", "id", "info"}


class Faults:
    """Counts the calls into LMDB and the file system while it is armed, and fails some."""

    def __init__(self) -> None:
        self.calls = 0
        self.failing = range(0)

    @property
    def is_lasting(self) -> bool:
        return len(self.failing) > 1 and self.calls == self.failing.start

    def is_due(self) -> bool:
        self.calls += 1
        return self.calls in self.failing

    @contextmanager
    def installed(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(patch.object(lmdb, "open", _Faulty(lmdb.open, self)))
            for module, name in [(os, "open"), (os, "fsync"), (os, "rename"), (fcntl, "flock")]:
                stack.enter_context(patch.object(module, name, self._wrap(getattr(module, name))))
            yield

    def _wrap(self, call: Callable[..., Any]) -> Callable[..., Any]:
        def faulty(*args: Any, **options: Any) -> Any:
            if args[1:] != (fcntl.LOCK_UN | fcntl.LOCK_NB,) and self.is_due():
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return call(*args, **options)

        return faulty


class _Faulty:
    """Stands for one of LMDB's objects or functions."""

    def __init__(self, real: Any, faults: Faults) -> None:
        self._real = real
        self._faults = faults

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._real, name)
        return found if name in _HARMLESS else _Faulty(found, self._faults)

    def __call__(self, *args: Any, **options: Any) -> Any:
        is_due = self._faults.is_due()
        # A commit may fail after it has reached the disk. Those that fail for good do.
        if is_due and getattr(self._real, "__name__", "") == "commit" and self._faults.is_lasting:
            self._real()
        if is_due:
            raise lmdb.DiskError("no space left on device")
        result = self._real(*[x._real if isinstance(x, _Faulty) else x for x in args], **options)
        is_lmdb = isinstance(result, lmdb.Environment | lmdb.Transaction | lmdb.Cursor)
        return _Faulty(result, self._faults) if is_lmdb else result

    def __iter__(self) -> Iterator[Any]:
        yield from self._real

    def __enter__(self) -> "_Faulty":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._real.__exit__(*exception)


def _records(numbers: range, terms: int = 4) -> list[swdb.Record]:
    return Records(random.Random(numbers.start), terms, 3 * terms).many("words", numbers)


def _transaction(db: swdb.Database) -> None:
    with db.transaction():
        upsert(db["small"], _records(range(18, 22)))
        db["small"].delete("r1")
        db.collection("other").add(1, {1: 1.0})
        db["small"].optimize()


def _merge_in_background(db: swdb.Database) -> None:
    _Log.failed = False
    with swdb.open(db.path, durability="off") as other:
        maintenance = other._maintenance
        while maintenance.is_awake and not _Log.failed:
            time.sleep(0.002)
        if _Log.failed:
            raise swdb.StorageError(f"the merge in {db.path} has logged a failure")
    require(len(db["large"].stats()["segments"]) == 1, "the merge has not happened")


def _vacuum(db: swdb.Database) -> None:
    """The record leaves a term that no other has, so the collection must be rebuilt."""
    with db.transaction():
        db["small"].add("gone", {"gone": 1.0})
        db["small"].delete("gone")
    db.vacuum()
    require(b"gone" not in Path(db.path, "data.mdb").read_bytes(), "a deleted record is left")


def _back_up(db: swdb.Database) -> None:
    db.backup(path := Path(db.path).with_name("copy"))
    with swdb.open(path, readonly=True) as copy:
        require(state_of(copy) == state_of(db), "a backup differs")


class _Log(logging.Handler):
    failed = False

    def emit(self, record: logging.LogRecord) -> None:
        _Log.failed = True


def _make_another(db: swdb.Database) -> None:
    with swdb.open(Path(db.path).with_name("another"), maintenance="manual") as other:
        other.collection()


WRITES: dict[str, Callable[[swdb.Database], object]] = {
    "a new database": _make_another,
    "a new collection": lambda db: db.collection("new"),
    "add one": lambda db: db["small"].add("new", {"new": 1.0}, texts="new"),
    "upsert a batch": lambda db: upsert(db["small"], _records(range(15, 27))),
    "update": lambda db: db["small"].update("r1", metadata={"new": 1}),
    "delete by id": lambda db: db["small"].delete(["r1", "r19"]),
    "delete by filter": lambda db: db["small"].delete(where={"group": {"$lt": 25}}),
    "a transaction": _transaction,
    "drop": lambda db: db.drop("small"),
    "update_many": lambda db: db["small"].update_many(where={}, metadata={"new": 1}),
    "rename": lambda db: db.rename("small", "renamed"),
    "alter": lambda db: db["small"].alter(precision="int8"),
    "vacuum": _vacuum,
    "optimize": lambda db: db["large"].optimize(),
    "a background merge": _merge_in_background,
    "tune": lambda db: db["large"].tune([{"t1": 1.0, "t2": 2.0}] * 50),
    "backup": _back_up,
}


def run(folder: Path, stride: int, seed: int) -> Counter[str]:
    counts = Counter[str]()
    for name in WRITES:
        counts[f"failed calls in {name}"] = fail_each(folder, name, stride, seed)
    counts["failed calls in a repair"] = fail_repairs(folder, stride)
    return counts


def fail_each(folder: Path, name: str, stride: int, seed: int) -> int:
    """Returns how many faults it tried."""
    template, work, faults = folder / f"before {name}", folder / "work", Faults()
    before = _fill(template, large=name in ("optimize", "a background merge", "tune"))
    with _copy(template, work) as db:
        WRITES[name](db)
        after = state_of(db)
    tried = 0
    with patch.object(logging.getLogger("swdb"), "handlers", [_Log()]), faults.installed():
        for n in itertools.count(1 + seed % stride, stride):
            for failing in (range(n, n + 1), range(n, 1 << 60)):
                with _copy(template, work) as db:
                    faults.calls, faults.failing = 0, failing
                    has_failed = _fails(WRITES[name], db)
                    calls, faults.failing = faults.calls, range(0)
                    _judge(
                        db, f"{name}, calls {failing}", has_failed, (before, after), WRITES[name]
                    )
                if calls < n:
                    return tried
                tried += 1
    raise AssertionError


def fail_repairs(folder: Path, stride: int) -> int:
    """Of a damaged manifest, and one record's damaged text."""
    template, work, faults = folder / "before repair", folder / "work", Faults()
    expected = _fill(template, large=False)
    del expected["small"]["r1"]
    kinds = keys_by_kind(template)
    for kind in (keys.MANIFESTS, keys.PAYLOADS):
        flip_value(template, kinds[kind][0], random.Random(0))
    with faults.installed():
        for tried, n in enumerate(itertools.count(1, stride)):
            with _copy(template, work) as db:
                faults.calls, faults.failing = 0, range(n, n + 1)
                try:
                    lost = db.repair()
                except swdb.StorageError:
                    lost = db.repair()
                calls, faults.failing = faults.calls, range(0)
                require(lost == {"small": ["r1"]}, f"a repair, call {n}: it reports {lost}")
                require((state_of(db), db.check()) == (expected, []), f"a repair, call {n}")
            if calls < n:
                return tried
    raise AssertionError


def _fails(write: Callable[[swdb.Database], object], db: swdb.Database) -> bool:
    try:
        write(db)
    except swdb.StorageError as error:
        require(str(Path(db.path).parent) in str(error), f"an error names no place: {error}")
        return True
    return False


def _judge(
    db: swdb.Database,
    label: str,
    has_failed: bool,
    states: tuple[State, State],
    write: Callable[[swdb.Database], object],
) -> None:
    found = state_of(db)
    require(found in (states if has_failed else states[1:]), f"{label}: the state is wrong")
    require(not db.check(), f"{label}: {db.check()}")
    if has_failed and found == states[0]:
        shutil.rmtree(Path(db.path).with_name("copy"), ignore_errors=True)
        write(db)
        require(state_of(db) == states[1], f"{label}: the handle no longer works")


def _fill(path: Path, *, large: bool) -> State:
    with swdb.open(path, durability="off", maintenance="manual") as db:
        small = db.collection("small", build=swdb.BuildParams(buffer_rows=8, wave_rows=10))
        for numbers in (range(10), range(10, 18), range(18, 20)):
            upsert(small, _records(numbers))
        if large:  # Enough that a merge stages chunks.
            collection = db.collection(
                "large", build=swdb.BuildParams(wave_rows=100), dense=DENSE_SIZE
            )
            for numbers in (range(0, 2000, 5), range(1500, 3000, 5)):
                upsert(collection, _records(numbers, 90))
        return state_of(db)


def _copy(template: Path, work: Path) -> swdb.Database:
    shutil.rmtree(work, ignore_errors=True)
    shutil.copytree(template, work / "db")
    return swdb.open(work / "db", durability="off", maintenance="manual", timeout=2)


if __name__ == "__main__":
    main(run, __doc__, 1)
