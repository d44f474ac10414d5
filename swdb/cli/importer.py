"""Stores numbered rows so that an import can be run again, and keeps count of what it did."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import repeat
from operator import sub
from typing import TYPE_CHECKING, Final

import swdb
from swdb.cli.output import counted

if TYPE_CHECKING:
    from swdb.formats.csr import Matrix

# What float16 may change a weight by, as a share of its vector's largest.
_FLOAT16_ERROR: Final = 0.0005
# A stored record is read as a dict, of about 10 KB, so only this many are held at once.
_COMPARED_AT_ONCE: Final = 500


class Importer:
    """Gives rows consecutive ids. Those from `first_id` up to `next_id` are stored."""

    def __init__(self, collection: swdb.Collection, first_id: int, *, replace: bool) -> None:
        self._collection = collection
        self._replace = replace
        is_rounded = collection.stats()["settings"]["precision"] == "float16"
        self._tolerance = _FLOAT16_ERROR if is_rounded else 0.0
        self.first_id = self.next_id = first_id
        self._unchanged = self._replaced = 0

    @property
    def rows(self) -> int:
        return self.next_id - self.first_id

    def store(self, matrix: Matrix, path: str, first_row: int) -> None:
        """Store all of these rows or none. `path` and `first_row` place them for an error."""
        ids = range(self.next_id, self.next_id + matrix.shape[0])
        try:
            with _interrupt_deferred():
                self._collection.add(ids, matrix)
                self.next_id = ids.stop
            return
        except swdb.DuplicateIdError:
            pass

        new: list[int] = []
        changed: list[int] = []
        for row, record in enumerate(self._stored(ids)):
            if record is None:
                new.append(row)
            elif not self._is_unchanged(record, matrix, row):
                if not self._replace:
                    raise swdb.DuplicateIdError(
                        f"{path}: row {first_row + row} differs from the stored record {ids[row]}; "
                        "use --replace to overwrite it, or --first-id to number the rows otherwise"
                    )
                changed.append(row)
        with _interrupt_deferred():
            if rows := sorted(new + changed):
                write = self._collection.upsert if self._replace else self._collection.add
                write([ids[row] for row in rows], matrix[rows])
            self._replaced += len(changed)
            self._unchanged += len(ids) - len(rows)
            self.next_id = ids.stop

    def summary(self) -> str:
        """What is stored so far, as a sentence without its full stop."""
        if not self.rows:
            return "No rows were stored"
        ids = (
            f"ids {self.first_id} to {self.next_id - 1}" if self.rows > 1 else f"id {self.first_id}"
        )
        counts = {
            "added": self.rows - self._replaced - self._unchanged,
            "replaced": self._replaced,
            "unchanged": self._unchanged,
        }
        outcomes = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
        return f"Stored {counted(self.rows, 'row')} as {ids} ({outcomes})"

    def _stored(self, ids: range) -> Iterator[swdb.Record | None]:
        for start in range(0, len(ids), _COMPARED_AT_ONCE):
            yield from self._collection.get_many(ids[start : start + _COMPARED_AT_ONCE])

    def _is_unchanged(self, record: swdb.Record, matrix: Matrix, row: int) -> bool:
        if record.metadata or record.text is not None:
            return False
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms, weights = matrix.indices[entries].tolist(), matrix.data[entries].tolist()
        # A term that one side lacks is a zero, which the file may list and float16 may round to.
        stored = dict(record.vector or {})
        differences = [*map(sub, weights, map(stored.pop, terms, repeat(0.0))), *stored.values()]
        return _largest(differences) <= self._tolerance * _largest(weights)


def _largest(weights: list[float]) -> float:
    return max(map(abs, weights), default=0.0)


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Holds back one Ctrl-C, so that it cannot fall between a commit and the count of it."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    interrupted = False

    def defer(_signal: int, _frame: object) -> None:
        nonlocal interrupted
        interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt
