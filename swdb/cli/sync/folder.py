"""Lists a folder for a sync, and tells whether each of its files has changed."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from typing import Final

import xxhash

from swdb.errors import InputError
from swdb.formats.options import ReadOptions
from swdb.formats.paths import STANDARD_INPUT, File, cause_of, check_not_database, file_in
from swdb.formats.walking import Globs, walk
from swdb.ledgers import Entry, Ledger, Origin

_SECOND: Final = 10**9
# A file can be written twice within one tick of the file system's clock, and keep its times. These
# are the longest ticks, in nanoseconds, for times in whole seconds and for finer ones.
_COARSE_TICK: Final = 2 * _SECOND
_FINE_TICK: Final = _SECOND // 20


class Folder:
    """A folder's chosen files, each with the status that it had when the folder was listed."""

    def __init__(self, path: str, database: str, options: ReadOptions) -> None:
        check_not_database(path)
        if path == STANDARD_INPUT or os.path.isfile(path):
            raise InputError(
                f"--sync needs a folder, but {path} is a file; name its folder, and choose the "
                "file with --include"
            )
        self.path, self.options = path, options
        self.listed_at = time.time_ns()
        try:
            status = os.stat(path)
            # The status is None for a file or an inner folder that could not be examined.
            self.statuses = dict(walk(path, options.globs))
            if not os.path.samestat(status, os.stat(path)):
                raise OSError("it was replaced while it was being listed")
        except (OSError, ValueError) as error:
            raise InputError(f"cannot sync the folder {path}: {cause_of(error)}") from None
        whole = os.path.abspath(path)
        self.name = os.path.basename(whole)
        self.origin = Origin(whole, os.path.relpath(whole, database), status.st_dev, status.st_ino)
        # Other options may give other records, so they count as a change to every file.
        how = replace(options, globs=Globs()), bool(options.globs.include)
        self._how = xxhash.xxh32_hexdigest(ascii(how).encode())

    def check_not_lost(self, ledger: Ledger) -> None:
        """Refuses a folder that has lost all its files to what is probably a mistake."""
        if self.statuses or ledger.origin is None:
            return
        if ledger.origin.device != self.origin.device and not os.listdir(self.path):
            raise InputError(
                f"{self.path} is empty and is on another device than before, so its disk is "
                "probably not mounted. To remove its records anyway, put an empty file in it"
            )
        paths = (os.path.join(self.path, name) for name in ledger.entries)
        if self.options.globs.include and any(map(os.path.isfile, paths)):
            raise InputError(
                f"the globs match no file in {self.path}, so nothing was changed. To remove all "
                "its records, use --exclude '*' and no --include"
            )

    def file(self, label: str, name: str) -> File:
        return file_in(self.path, label, name, self.statuses[name], self.options.globs)

    def has_stamp(self, name: str, entry: Entry) -> bool:
        status = self.statuses[name]
        return status is not None and entry.stamp == self._stamp(status)

    def has_content(self, name: str, entry: Entry) -> bool:
        """Returns whether the file has the entry's bytes, however it was read then."""
        return self.digest(name).partition(" ")[2] == entry.digest.partition(" ")[2]

    def digest(self, name: str) -> str:
        """Hashes a file. It returns "" if that fails, or if the file has changed meanwhile."""
        if (status := self.statuses.get(name)) is None:
            return ""
        hasher = xxhash.xxh3_128()
        try:
            with open(os.path.join(self.path, name), "rb", buffering=0) as file:
                while block := file.read(1 << 18):
                    hasher.update(block)
                is_same = self._stamp(os.fstat(file.fileno())) == self._stamp(status)
        except OSError:
            return ""
        return f"{self._how} {hasher.hexdigest()}" if is_same else ""

    def stamp(self, name: str) -> str:
        """Returns the stamp to remember, or "" if a later write might leave it as it is."""
        if (status := self.statuses[name]) is None:
            return ""
        tick = _FINE_TICK if status.st_ctime_ns % _SECOND else _COARSE_TICK
        return self._stamp(status) if status.st_ctime_ns + tick < self.listed_at else ""

    def _stamp(self, status: os.stat_result) -> str:
        """A program can set a file's mtime back, but not its ctime."""
        times = f"{status.st_mtime_ns} {status.st_ctime_ns}"
        return f"{self._how} {status.st_size} {times} {status.st_ino}"
