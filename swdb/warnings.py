"""Warns on the `swdb` logger about calls that are valid, but that are probably mistakes."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Final

from swdb.errors import Error, brief
from swdb.filters import mistakes
from swdb.filters.language import FieldUse
from swdb.filters.matching import Selection
from swdb.segments.views import OpenCollection
from swdb.storage.store import Store
from swdb.storage.transactions import Writer

_log: Final = logging.getLogger("swdb")
# Filters may name any number of different fields, so what is remembered of them is bounded.
_MOST_USES: Final = 4096
_UNSEARCHABLE: Final = (
    "texts were stored without vectors, and the collection has no encoder, so no search can find "
    "them. Pass vectors too, or store the texts in a new collection that has an encoder, as in "
    'db.collection("notes", encoder="bm25")'
)


@dataclass(slots=True)
class _Examined:
    """The uses of one collection's fields that need not be examined for the next filter."""

    settled: set[FieldUse] = field(default_factory=set)
    # The records say nothing about these yet. Each has the state of the database that was read.
    undecided: dict[FieldUse, int] = field(default_factory=dict)


class Warnings:
    """Gives each warning once for a database handle."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._examined: dict[int, _Examined] = {}
        self._waiting: dict[str, None] = {}
        self._given: dict[str, object] = {}

    def check_filter(self, collection: OpenCollection, where: Selection) -> None:
        """Costs one test of a set once the filter's fields have been seen in use."""
        examined = self._examined.get(collection.number)
        if examined is None or not where.uses <= examined.settled:
            self._examine(collection, where.uses)
        if self._waiting:
            self._log_when_unlocked()

    def _examine(self, collection: OpenCollection, uses: set[FieldUse]) -> None:
        examined = self._examined.get(collection.number)
        if examined is None or len(examined.settled) + len(examined.undecided) > _MOST_USES:
            examined = self._examined[collection.number] = _Examined()
        doubtful = [x for x in uses - examined.settled if not mistakes.covers_both_kinds(x, uses)]
        if not doubtful:
            return
        with self._store.read() as reader:
            for use in doubtful:
                if not isinstance(reader, Writer) and examined.undecided.get(use) == reader.state:
                    continue
                verdict = mistakes.examine(collection.view(reader), use)
                if verdict.mistake:
                    self._add(collection, verdict.mistake)
                if verdict.mistake or verdict.is_sound:
                    examined.settled.add(use)
                else:
                    examined.undecided[use] = reader.state

    def check_texts_without_vectors(self, collection: OpenCollection) -> None:
        """Follows a write of texts with no vectors to a collection that has no encoder."""
        # The write has succeeded, so it must not seem to fail if the collection has gone since.
        with suppress(Error), self._store.read(latest=True) as reader:
            if collection.view(reader).manifest.term_kind is None:
                self._add(collection, _UNSEARCHABLE)
        self._log_when_unlocked()

    def _add(self, collection: OpenCollection, mistake: str) -> None:
        message = f"In collection {brief(collection.name)}, {mistake}."
        if message not in self._given:
            self._waiting[message] = None

    def _log_when_unlocked(self) -> None:
        """A log handler is the user's code, which must not run while the write lock is held.

        After a rollback, the warnings wait for the next filter that is checked.
        """
        self._store.run_when_unlocked(self._log_waiting)

    def _log_waiting(self) -> None:
        for message in list(self._waiting):
            self._waiting.pop(message, None)
            # `setdefault` is atomic, so only one of several threads gives the warning.
            if self._given.setdefault(message, token := object()) is token:
                _log.warning("%s", message)
