"""Lists the files behind a path that a user gave: one file, a folder, or standard input."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Final

from swdb.errors import InputError
from swdb.folders import is_database

STANDARD_INPUT: Final = "-"


@dataclass(frozen=True, slots=True)
class File:
    path: str
    label: str
    size: int | None  # A pipe has no size.
    is_named: bool


def files_of(path: str) -> list[File]:
    """Lists the file at a path, or a folder's files by name without hidden ones or databases."""
    if path == STANDARD_INPUT:
        return [File(path, "stdin", None, is_named=True)]
    if is_database(path):
        raise InputError(f"{path} is a database; 'swdb export' writes its records to a file")
    try:
        status = os.stat(path)
        base = os.path.basename(os.path.abspath(path))
        if stat.S_ISDIR(status.st_mode):
            return list(_walk(path, base))
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'filename', path)}: {cause_of(error)}") from None
    return [File(path, base, status.st_size if stat.S_ISREG(status.st_mode) else None, True)]


def _walk(folder: str, label: str) -> Iterator[File]:
    if is_database(folder):
        return
    with os.scandir(folder) as listing:
        entries = sorted((x for x in listing if x.name[0] != "."), key=lambda entry: entry.name)
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _walk(entry.path, f"{label}/{entry.name}")
        elif entry.is_file():
            yield File(entry.path, f"{label}/{entry.name}", entry.stat().st_size, is_named=False)


def cause_of(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
