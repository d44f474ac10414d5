"""Runs scripts in other interpreters."""

import subprocess
import sys
from contextlib import contextmanager


def _command(script, args):
    return [sys.executable, "-P", "-c", f"import os, sys, swdb\n{script}", *map(str, args)]


def python(script, *args):
    """Returns what the script printed. It must succeed."""
    done = subprocess.run(
        _command(script, args), capture_output=True, text=True, check=False, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextmanager
def running(script, *args):
    """Yields the process once it has printed a line. It is killed at the end."""
    pipe = subprocess.PIPE
    with subprocess.Popen(_command(script, args), stdin=pipe, stdout=pipe, text=True) as process:
        try:
            assert process.stdout.readline()
            yield process
        finally:
            process.kill()
