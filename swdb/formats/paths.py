"""Lists the files behind a path that a user gave: one file, a folder, or standard input."""

from __future__ import annotations

import os
import stat
from typing import Final, NamedTuple

from swdb.errors import InputError
from swdb.folders import is_database
from swdb.formats.walking import Globs, walk

STANDARD_INPUT: Final = "-"


class File(NamedTuple):
    path: str
    label: str
    size: int | None  # A pipe has no size.
    is_named: bool
    is_included: bool = False  # A glob asked for it, so it is read whatever its suffix is.


def files_of(path: str, globs: Globs | None = None) -> list[File]:
    """Lists the file at a path, or those files of a folder that the globs choose."""
    if path == STANDARD_INPUT:
        return [File(path, "stdin", None, is_named=True)]
    check_not_database(path)
    try:
        status = os.stat(path)
        base = os.path.basename(os.path.abspath(path))
        if stat.S_ISDIR(status.st_mode):
            globs = globs or Globs()
            return [file_in(path, base, *found, globs) for found in walk(path, globs)]
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'filename', path)}: {cause_of(error)}") from None
    return [File(path, base, status.st_size if stat.S_ISREG(status.st_mode) else None, True)]


def check_not_database(path: str) -> None:
    if is_database(path):
        raise InputError(f"{path} is a database; 'swdb export' writes its records to a file")


def file_in(
    folder: str, label: str, name: str, status: os.stat_result | None, globs: Globs
) -> File:
    """Describes a file that `walk` found. If it has no status, opening it will give the cause."""
    size = status.st_size if status else 0
    return File(os.path.join(folder, name), f"{label}/{name}", size, False, bool(globs.include))


def cause_of(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
