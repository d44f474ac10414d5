"""Warns on the `swdb` logger about calls that are valid, but that are probably mistakes."""

from __future__ import annotations

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Final

from swdb.errors import Error, brief
from swdb.filters import mistakes
from swdb.filters.language import FieldUse
from swdb.filters.matching import Selection
from swdb.segments.views import OpenCollection
from swdb.storage.store import Store
from swdb.writing.incoming import Incoming

_log: Final = logging.getLogger("swdb")
# Filters may name any number of different fields, so what is remembered of them is bounded.
_MOST_USES: Final = 4096
# Another handle's writes can decide a use. Looking for them in every search would slow it by 5%.
_RECHECK_SECONDS: Final = 1.0
_UNSEARCHABLE: Final = (
    "texts were stored without vectors, and the collection has no encoder, so no search can find "
    "them. Pass vectors too, or store the texts in a new collection that has an encoder, as in "
    'db.collection("notes", encoder="bm25:english")'
)


@dataclass(slots=True)
class _Examined:
    """The uses of one collection's fields that need not be examined for the next filter."""

    known: set[FieldUse] = field(default_factory=set)
    # The records say nothing about these known uses yet, so they are forgotten at `expiry`.
    undecided: set[FieldUse] = field(default_factory=set)
    expiry: float = math.inf


class Warnings:
    """Gives each warning once for a database handle."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._examined: dict[int, _Examined] = {}
        self._waiting: dict[str, None] = {}
        self._given: dict[str, object] = {}

    def check_filter(self, collection: OpenCollection, where: Selection) -> None:
        """Reads nothing if the filter's fields have been used in the same way before."""
        examined = self._examined.get(collection.number)
        if examined is None or not where.uses <= examined.known or monotonic() > examined.expiry:
            self._examine(collection, where.uses)
        if self._waiting:
            self._log_when_unlocked()

    def notice_write(self, collection: OpenCollection, records: Incoming) -> None:
        """Follows a write, whose records may also decide the uses that were undecided."""
        has_vectors = records.vectors.kind or records.dense
        if records.has_texts and not has_vectors and not collection.settings.encodes_texts:
            self._check_texts_without_vectors(collection)
        if (examined := self._examined.get(collection.number)) and examined.undecided:
            examined.expiry = -math.inf

    def _examine(self, collection: OpenCollection, uses: set[FieldUse]) -> None:
        examined = self._examined.get(collection.number)
        if examined is None or len(examined.known) > _MOST_USES:
            examined = self._examined[collection.number] = _Examined()
        elif monotonic() > examined.expiry:
            decided = _Examined(examined.known - examined.undecided)
            examined = self._examined[collection.number] = decided
        for use in uses - examined.known:
            if mistakes.covers_both_kinds(use, uses):
                continue
            with self._store.read() as reader:
                verdict = mistakes.examine(reader, collection.view(reader), use)
            if verdict.mistake:
                self._add(collection, verdict.mistake)
            elif not verdict.is_sound:
                examined.undecided.add(use)
                examined.expiry = min(examined.expiry, monotonic() + _RECHECK_SECONDS)
            examined.known.add(use)

    def _check_texts_without_vectors(self, collection: OpenCollection) -> None:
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
