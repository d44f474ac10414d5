"""`swdb check`."""

from __future__ import annotations

import json
import signal
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

import swdb
from swdb.cli.arguments import database_argument
from swdb.cli.output import counted, printable, say
from swdb.errors import brief
from swdb.folders import is_database
from swdb.formats import tags

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_Result = TypeVar("_Result")


@click.command()
@database_argument
@click.option(
    "--repair",
    is_flag=True,
    help="Rebuild the damaged parts, and list any records that could not be saved.",
)
def check(path: str, repair: bool) -> None:
    """Check a database for damage, and print each problem.

    This reads every page, verifies every checksum, and tests that the indexes agree with the
    records.

    The exit status is 0 if the database is sound, or if it was repaired and no record was lost.

    \b
    Example:
      swdb check corpus.swdb --repair
    """
    has_last_commit = True
    try:
        problems = _in_subprocess(_check, path)
    except swdb.CorruptionError:
        if not repair or not is_database(path):
            raise
        has_last_commit = _in_subprocess(_rescue, path)
        problems = ["the data file was too damaged to be opened", *_in_subprocess(_check, path)]
    for problem in problems:
        print(printable(problem))
    if not problems:
        say(f"{path} is sound.")
    elif not repair:
        raise swdb.CorruptionError(
            f"{path} has {counted(len(problems), 'problem')}; make a copy of its folder, then "
            "run this command again with --repair"
        )
    else:
        _report(_in_subprocess(_repair, path), has_last_commit)


def _report(lost: dict[str, list[int | str | None]], has_last_commit: bool) -> None:
    for name, ids in lost.items():
        say(f"Rebuilt collection {brief(name)}.")
        for id in ids:
            print(json.dumps({"collection": name, "lost": tags.encode(id)}))
    losses = [] if has_last_commit else ["its last commit may have been undone"]
    if total := sum(map(len, lost.values())):
        losses.append(f"{counted(total, 'record')} could not be saved")
    if losses:
        raise swdb.CorruptionError(f"the database is sound again, but {', and '.join(losses)}")
    say("The database is sound again, and no record was lost.")


def _check(path: str) -> list[str]:
    with swdb.open(path, readonly=True) as db:
        return db.check()


def _rescue(path: str) -> bool:
    from swdb.storage.rescuing import rescue_unopened

    return rescue_unopened(path)


def _repair(path: str) -> dict[str, list[int | str | None]]:
    with swdb.open(path, maintenance="manual") as db:
        return db.repair()


def _in_subprocess(task: Callable[[str], _Result], path: str) -> _Result:
    """Runs a task in another process, because damage to LMDB's own pages can crash a reader."""
    import multiprocessing

    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(task, path, sender), daemon=True)
    process.start()
    sender.close()
    try:
        outcome: _Result | Exception = receiver.recv()
    except EOFError:
        process.join()
        raise swdb.CorruptionError(
            f"the process that read {path} ended with status {process.exitcode}; unless it was "
            "killed, the file is damaged, so run 'swdb check --repair', or restore a backup"
        ) from None
    finally:
        process.kill()
        process.join()
        receiver.close()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _serve(task: Callable[[str], object], path: str, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        sender.send(task(path))
    except (swdb.Error, MemoryError) as error:
        sender.send(error)
