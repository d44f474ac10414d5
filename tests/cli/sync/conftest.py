from functools import partial
from pathlib import Path

import pytest

import swdb


class Workplace:
    """Writes files, syncs folders to one database, and reads what it holds."""

    def __init__(self, cli):
        self.cli = cli

    def write(self, files):
        for name, content in files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(content.encode() if isinstance(content, str) else content)

    def command(self, *args, db="db.swdb"):
        return "import", db, *args, "--encoder", "bm25"

    def sync(self, *args, db="db.swdb"):
        return self.cli.ok(*self.command(*args, "--sync", db=db)).err

    def texts(self, db="db.swdb"):
        with swdb.open(db, readonly=True) as database:
            return {record.id: record.text for record in database["default"].scan()}


@pytest.fixture
def place(cli, monkeypatch):
    """A stamp is trusted at once here, and commits do not wait for the disk."""
    monkeypatch.setattr("swdb.cli.sync.folder._FINE_TICK", -(10**9))
    monkeypatch.setattr(swdb, "open", partial(swdb.open, durability="off"))
    return Workplace(cli)
