"""Collects what the readers want the user to know about how a file was read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, Final, NamedTuple

from swdb.errors import brief

# A folder may hold thousands of files, so only this many notes of one kind are kept. Every
# file that is skipped has its note, though.
_MOST_OF_A_KIND: Final = 20
_MOST_NAMES: Final = 12


class Note(NamedTuple):
    kind: str
    subject: Hashable  # Of several notes with the same kind and subject, only the first is kept.
    message: str


class Notes:
    """Holds notes until they are shown. A note of the kind "layout" is not a warning."""

    def __init__(self) -> None:
        self.waiting: list[Note] = []
        self.settings: dict[str, Any] | None = None  # An export gave its collection's settings.
        self._shown: set[tuple[str, Hashable]] = set()
        self._counts = Counter[str]()

    def describe(self, name: str, layout: str) -> None:
        """Says what the file `name` was taken to be, and which of its parts make a record."""
        self._add(Note("layout", layout, f"Reading {name} as {layout}."))

    def warn(self, kind: str, subject: Hashable, message: str) -> None:
        """Reports something doubtful that did not stop the reading."""
        self._add(Note(kind, subject, message))

    def _add(self, note: Note) -> None:
        count = 0 if note.kind == "skipped" else self._counts[note.kind]
        if count >= _MOST_OF_A_KIND or note[:2] in self._shown:
            return
        if count == _MOST_OF_A_KIND - 1:
            last = f"{note.message.removesuffix('.')}. No more notes of this kind will be shown"
            note = note._replace(message=last)
        self.waiting.append(note)
        self._shown.add(note[:2])
        self._counts[note.kind] += 1

    def take_back(self, first: int) -> None:
        """Forgets the waiting notes from this position on, because their file was skipped."""
        for note in self.waiting[first:]:
            self._shown.remove(note[:2])
            self._counts[note.kind] -= 1
        del self.waiting[first:]

    def drain(self) -> list[Note]:
        notes, self.waiting = self.waiting, []
        return notes


def listed(names: Sequence[str]) -> str:
    """Returns names as a list in prose, such as "'a', 'b' and 'c'". A long list is shortened."""
    shown = [brief(name, 40) for name in names[:_MOST_NAMES]]
    if len(names) > _MOST_NAMES:
        shown.append(f"{len(names) - _MOST_NAMES:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "nothing"
