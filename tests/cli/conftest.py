import os
import pty
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass

import pytest
from csr_files import csr_bytes

from swdb.cli import main


@dataclass
class Result:
    status: int
    out: str
    err: str


class CommandLine:
    """Runs `swdb` in this process, or in another where the test is about the process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *args):
        return Result(main([str(arg) for arg in args]), *self._capsys.readouterr())

    def ok(self, *args):
        result = self.run(*args)
        assert result.status == 0, result.err
        return result

    def refused(self, *args):
        """The one line that a mistake must give, after any that say how files are being read."""
        result = self.run(*args)
        assert result.status != 0
        assert result.out == ""
        (line,) = [x for x in result.err.splitlines() if not x.startswith("Reading ")]
        assert line.startswith("swdb: ")
        return line

    def start(self, *args, **streams):
        env = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONUTF8": "1"}
        return subprocess.Popen([sys.executable, "-m", "swdb", *map(str, args)], env=env, **streams)

    def on_terminal(self, *args):
        """Everything that a terminal is sent."""
        screen, terminal = pty.openpty()
        shown = b""
        with self.start(*args, stdout=terminal, stderr=terminal) as process:
            os.close(terminal)
            with suppress(OSError):  # Linux ends a terminal's output with EIO.
                while chunk := os.read(screen, 4096):
                    shown += chunk
        os.close(screen)
        assert process.returncode == 0, shown
        return shown.decode()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Works in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return CommandLine(capsys)


@pytest.fixture
def write_csr(tmp_path):
    def write(name, matrix):
        (tmp_path / name).write_bytes(csr_bytes(matrix))
        return name

    return write
