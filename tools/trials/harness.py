"""What the trials share: their processes, their verdicts and their command line."""

import argparse
import multiprocessing
import tempfile
from collections import Counter
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

# A fresh process for each task, without the cost of importing NumPy each time. The server must not
# import swdb, since it would find the checkout's uncompiled source before the installed package.
processes = multiprocessing.get_context("forkserver")
processes.set_forkserver_preload(["numpy", "lmdb", "msgpack", "zstandard"])

CRASH = "a crash"


class FailedError(Exception):
    pass


def require(condition: object, problem: str) -> None:
    if not condition:
        raise FailedError(problem)


def apart(task: Callable[..., object], *args: object) -> Any:
    """Runs a task in a process of its own. Returns its result, or `CRASH` if the process died."""
    receiver, sender = processes.Pipe(duplex=False)
    process = processes.Process(target=_serve, args=(task, args, sender))
    process.start()
    sender.close()
    with receiver:
        try:
            outcome = receiver.recv()
        except EOFError:
            return CRASH
        finally:
            process.join()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _serve(task: Callable[..., object], args: tuple[object, ...], sender: Connection) -> None:
    try:
        sender.send(task(*args))
    except Exception as error:
        sender.send(error)


def main(trial: Callable[[Path, int, int], Counter[str]], about: str | None, size: int) -> None:
    """Runs `trial(folder, size, seed)`, which raises if it fails, and prints what it counted."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("size", nargs="?", type=int, default=size, help=f"by default, {size}")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for what, count in sorted(trial(Path(folder), args.size, args.seed).items()):
            print(f"{count:>12,}  {what}")
