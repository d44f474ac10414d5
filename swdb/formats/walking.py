"""Walks through a folder, and chooses its files by the globs of `--include` and `--exclude`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatchcase
from operator import attrgetter
from typing import NamedTuple

from swdb.errors import InputError, brief
from swdb.folders import is_database


class Globs(NamedTuple):
    """Says which files of a folder are wanted. The rules are those of a `.gitignore` line."""

    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()

    @staticmethod
    def of(include: str | Iterable[str] | None, exclude: str | Iterable[str] | None) -> Globs:
        """Checks a user's arguments, each of which is one glob or several."""
        return Globs(_checked("include", include), _checked("exclude", exclude))


def _checked(name: str, given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    globs = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for glob in globs:
        if not isinstance(glob, str) or not glob.strip("./"):
            raise InputError(f"{name} needs a glob such as '*.py', not {brief(glob)}")
    return tuple(map(str, globs))


def walk(folder: str, globs: Globs) -> Iterator[tuple[str, os.stat_result | None]]:
    """Yields the path within the folder and the status of each wanted file, ordered by name.

    A file or an inner folder that cannot be examined is yielded without a status, so that it is
    not mistaken for one that has been deleted. Only an error in `folder` itself is raised.
    """
    include, exclude = ([_Glob(x, folder) for x in y] for y in (globs.include, globs.exclude))

    def visit(prefix: str, is_included: bool) -> Iterator[tuple[str, os.stat_result | None]]:
        with os.scandir(os.path.join(folder, prefix)) as listing:
            entries = sorted(listing, key=attrgetter("name"))
        for entry in entries:
            if entry.name[0] == "." and not any(x.names_hidden(entry.name) for x in include):
                continue
            path = prefix + entry.name
            try:
                is_folder = entry.is_dir(follow_symlinks=False)
                if exclude and any(x.matches(path, is_folder) for x in exclude):
                    continue
                is_wanted = is_included or any(x.matches(path, is_folder) for x in include)
                if is_folder and not is_database(entry.path):
                    yield from visit(f"{path}/", is_wanted)
                elif is_wanted and entry.is_file():
                    yield path, entry.stat()
            except FileNotFoundError:
                pass  # It was deleted after its folder was listed.
            except OSError:
                yield path, None

    return visit("", not include)


class _Glob:
    def __init__(self, glob: str, folder: str) -> None:
        self._only_folders = glob.endswith("/")
        self._parts = [part for part in glob.split("/") if part not in ("", ".")]
        first = self._parts[0]
        if "/" not in glob.rstrip("/"):
            self._parts.insert(0, "**")
        elif first == os.path.basename(os.path.abspath(folder)) and not os.path.isdir(
            os.path.join(folder, first)
        ):
            del self._parts[0]  # The glob starts with the folder's own name, as an id does.

    def matches(self, path: str, is_folder: bool) -> bool:
        return (is_folder or not self._only_folders) and _matches(self._parts, path.split("/"))

    def names_hidden(self, name: str) -> bool:
        """As in a shell, a hidden name is matched only by a part that starts with a dot."""
        return any(part[0] == "." and fnmatchcase(name, part) for part in self._parts)


def _matches(parts: Sequence[str], names: Sequence[str]) -> bool:
    if not parts:
        return not names
    if parts[-1] == "**":  # This stands for any number of names, even none.
        return any(_matches(parts[:-1], names[:end]) for end in range(len(names) + 1))
    return bool(names) and fnmatchcase(names[-1], parts[-1]) and _matches(parts[:-1], names[:-1])
