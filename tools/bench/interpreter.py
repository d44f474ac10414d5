"""Calls functions in another Python process, which may have another version of swdb installed."""

import os
import pickle
import subprocess
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

ROOT = Path(__file__).parents[2]
START = "import sys; {}; from tools.bench.interpreter import serve; serve()"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Interpreter:
    """A child process that runs one call at a time, and is idle in between.

    By default, the child imports the same packages as this process. If `python` is given, the child
    uses that interpreter's own packages, and takes only `tools` from this checkout.
    """

    def __init__(self, python: Path | None = None) -> None:
        if python is None:
            command = [sys.executable, "-c", START.format(f"sys.path[:] = {sys.path!r}")]
        else:
            command = [str(python), "-I", "-c", START.format(f"sys.path.append({str(ROOT)!r})")]
        self._process: Any = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def call(
        self, function: Callable[Arguments, Result], *args: Arguments.args, **kw: Arguments.kwargs
    ) -> Result:
        """Runs a module-level function in the child. Arguments and results travel as pickles."""
        try:
            pickle.dump((function, args, kw), self._process.stdin)
            self._process.stdin.flush()
            failure, result = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            status = self._process.wait()
            raise RuntimeError(f"{self._process.args[0]} exited with status {status}") from None
        if failure:
            raise RuntimeError(f"a call failed in {self._process.args[0]}:\n{failure}")
        returned: Result = result
        return returned

    def close(self) -> None:
        self._process.communicate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def in_new_process(
    function: Callable[Arguments, Result], *args: Arguments.args, **kw: Arguments.kwargs
) -> Result:
    """Runs one call in a process of its own, which starts with no caches and frees all it used."""
    with Interpreter() as child:
        return child.call(function, *args, **kw)


def serve() -> None:
    """The child's loop. Whatever the calls print goes to stderr, so that it corrupts no answer."""
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
            function, args, kw = pickle.load(sys.stdin.buffer)
            try:
                answer = None, function(*args, **kw)
            except Exception:
                answer = traceback.format_exc(), None  # type: ignore[assignment]
            pickle.dump(answer, answers)
            answers.flush()
