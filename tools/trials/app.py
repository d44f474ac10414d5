"""The main thread of an app, which uses a database in all the ways that can lose a write.

Each writer adds numbered records to a ledger, and deletes the oldest so that its size stays level.
A write also checks that the one before it is still there, so no loss can hide behind a delete.
"""

import asyncio
import os
import random
import shutil
import signal
import tempfile
import time
import traceback
from collections import Counter
from contextlib import suppress

import swdb
from tools.trials.harness import require

LEDGER = "ledger"
_KEPT = 20
_SIGNAL_SECONDS = 0.03
_PAUSE_SECONDS = 0.02


class _Rollback(Exception):
    pass


def require_all(db: swdb.Database, acknowledged: dict[str, int]) -> None:
    """The ledger must have each writer's latest acknowledged records, and nothing else."""
    wanted = {
        f"{writer} {number}"
        for writer, count in acknowledged.items()
        for number in range(max(0, count - _KEPT), count)
    }
    found = set(db[LEDGER])
    require(found == wanted, f"lost: {wanted - found}; never acknowledged: {found - wanted}")


class App:
    def __init__(self, db: swdb.Database, seed: int) -> None:
        self.counts = Counter[str]()
        self.acknowledged = Counter[str]()
        self._db = db
        self._seed = seed
        self._chance = random.Random(seed)
        self._end = 0.0

    def run(self, end: float) -> None:
        async def tasks() -> None:
            writers = [self._write_often(f"task {self._seed} {i}") for i in range(2)]
            await asyncio.gather(
                *writers, self._transactions(), self._snapshots(), self._forks(), self._copies()
            )

        self._end = end
        signal.signal(signal.SIGALRM, self._handle)
        signal.setitimer(signal.ITIMER_REAL, _SIGNAL_SECONDS)
        try:
            asyncio.run(tasks())
        finally:
            signal.signal(signal.SIGALRM, signal.SIG_IGN)

    def _append(self, writer: str) -> None:
        ledger, number = self._db[LEDGER], self.acknowledged[writer]
        if number >= _KEPT:
            require(ledger.delete(f"{writer} {number - _KEPT}"), f"{writer} has lost a write")
        ledger.add(f"{writer} {number}", {writer: 1.0})

    def _write(self, writer: str, kind: str) -> None:
        try:
            with self._db.transaction():
                self._append(writer)
        except swdb.BusyError:
            self.counts[f"writes of {kind}, refused"] += 1
        else:
            self.acknowledged[writer] += 1
            self.counts[f"writes of {kind}, acknowledged"] += 1
            latest = f"{writer} {self.acknowledged[writer] - 1}"
            require(latest in self._db[LEDGER], f"{writer} does not see its own write")

    def _handle(self, number: int, frame: object) -> None:
        self._write(f"handler {self._seed}", "signal handlers")
        signal.setitimer(signal.ITIMER_REAL, 2 * _SIGNAL_SECONDS * self._chance.random() + 0.001)

    async def _pause(self, pauses: float = 1) -> bool:
        """Returns whether there is time left."""
        seconds = 2 * pauses * _PAUSE_SECONDS * self._chance.random()
        await asyncio.sleep(max(0, min(seconds, self._end - time.time())))
        return time.time() < self._end

    async def _write_often(self, writer: str) -> None:
        self._write(writer, "tasks")
        while await self._pause():
            self._write(writer, "tasks")

    async def _transactions(self) -> None:
        writer = f"transaction {self._seed}"
        while await self._pause(5):
            with suppress(_Rollback):
                with self._db.transaction():
                    self._append(writer)
                    await self._pause(0.1)
                    self.counts["transactions across an await"] += 1
                    if self._chance.random() < 0.5:
                        raise _Rollback
                self.acknowledged[writer] += 1

    async def _snapshots(self) -> None:
        while await self._pause(5):
            with self._db.snapshot():
                before = list(self._db[LEDGER])
                await self._pause()
                require(list(self._db[LEDGER]) == before, "a snapshot has moved across an await")
            self.counts["snapshots across an await"] += 1

    async def _forks(self) -> None:
        """The child writes through the handle that it inherits, whatever its parent has open."""
        writer = f"child {self._seed}"
        while not self.counts["forks"] or await self._pause(50):
            if not (child := os.fork()):
                try:
                    with self._db.transaction():
                        self._append(writer)
                except BaseException:
                    traceback.print_exc()
                    os._exit(1)
                os._exit(0)
            _, status = await asyncio.to_thread(os.waitpid, child, 0)
            require(status == 0, f"a forked child has ended with status {status}")
            self.acknowledged[writer] += 1
            self.counts["forks"] += 1

    async def _copies(self) -> None:
        def copy() -> None:
            with tempfile.TemporaryDirectory() as folder:
                shutil.copytree(self._db.path, folder, dirs_exist_ok=True)

        while not self.counts["copies"] or await self._pause(100):
            await asyncio.to_thread(copy)
            self.counts["copies"] += 1
