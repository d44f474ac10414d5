"""Keeps indexes and exact answers between runs, each with the time that it took to build."""

import hashlib
import json
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

# This file is written last, so a directory without it is an interrupted build.
RECEIPT = "receipt.json"


@dataclass(frozen=True)
class Entry:
    directory: Path
    build_seconds: float


class Cache:
    def __init__(self, directory: Path, rebuild: Iterable[str] = ()) -> None:
        """Entries whose names are in `rebuild` are built afresh, once."""
        self.directory = directory
        directory.mkdir(parents=True, exist_ok=True)
        self._rebuild = set(rebuild)
        self._fresh: set[Path] = set()

    def entry(self, name: str, key: Mapping[str, object], build: Callable[[Path], float]) -> Entry:
        """Returns the entry for `key`. If it is missing, `build` fills it and gives the time."""
        digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
        directory = self.directory / f"{name}-{digest[:12]}"
        receipt = directory / RECEIPT
        stale = name in self._rebuild and directory not in self._fresh
        if stale or not receipt.exists():
            print(f"building {directory.name}", file=sys.stderr)
            shutil.rmtree(directory, ignore_errors=True)
            directory.mkdir(parents=True)
            receipt.write_text(json.dumps({"key": key, "seconds": build(directory)}))
            self._fresh.add(directory)
        return Entry(directory, json.loads(receipt.read_text())["seconds"])
