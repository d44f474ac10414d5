"""Runs a command and watches its memory. Linux only."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

# The kernel keeps no peak of anonymous memory, so it is sampled. A shorter spike is missed.
SAMPLE_SECONDS = 0.01


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_anonymous_bytes: int
    last_line: str


def run_watched(command: Sequence[str | Path]) -> Usage:
    with tempfile.TemporaryFile("w+") as output:
        start = time.perf_counter()
        peak = 0
        with subprocess.Popen(command, stdout=output) as process:
            while process.poll() is None:
                peak = max(peak, anonymous_bytes(process.pid))
                time.sleep(SAMPLE_SECONDS)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Usage(seconds, peak, output.read().rstrip().rpartition("\n")[2])


def anonymous_bytes(pid: int) -> int:
    """Returns the resident memory that no file backs, which leaves out a database's map."""
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("RssAnon:"):
            return int(line.split()[1]) * 1024
    return 0  # The process has just ended.
