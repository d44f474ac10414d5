"""Searches a collection until it has enough hits that Haystack's own filter accepts."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from haystack import Document

import swdb
from swdb.integrations.haystack.documents import to_document
from swdb.integrations.haystack.filters import Filter

# When Haystack rejects some hits, the next search asks for this many times more. A larger factor
# means fewer searches, but more hits that are never used.
_WIDENING: Final = 4


class Search:
    """One query with its filter. Use it inside a snapshot. `options` go to `Collection.search`."""

    def __init__(
        self, records: swdb.Collection, query: Any, wanted: Filter, **options: Any
    ) -> None:
        self._records, self._wanted = records, wanted
        self._search: Callable[..., list[swdb.Hit]] = partial(
            records.search, query, payload=False, **options
        )
        # This maps the id of each hit so far to its document, or to None if Haystack rejected it.
        self._checked: dict[int | str, Document | None] = {}

    def best(self, top_k: int) -> list[Document]:
        """Asks for more and more hits, until Haystack accepts `top_k` or none are left."""
        k = top_k
        while True:
            hits, found = self._search(k, where=self._wanted.where), []
            for document in filter(None, map(self._accepted, hits)):
                found.append(document)
                if len(found) == top_k:
                    return found
            if len(hits) < k:
                return found
            k *= _WIDENING

    def best_groups(self, top_k: int, field: str, size: int) -> list[Document]:
        """Searches again without the rejected records, until Haystack accepts every hit.

        Dropping a rejected hit would not do, because it may have decided its group's place.
        """
        where, k = self._wanted.where, top_k
        while True:
            hits = self._search(top_k, where=where, group_by=field, group_size=size)
            if len(found := list(filter(None, map(self._accepted, hits)))) == len(hits):
                return found
            k *= _WIDENING
            for hit in self._search(k, where=where):
                self._accepted(hit)
            rejected = [id for id, document in self._checked.items() if document is None]
            where = {"$and": [self._wanted.where, {"$id": {"$nin": rejected}}]}

    def _accepted(self, hit: swdb.Hit) -> Document | None:
        """Returns the hit's document with its score, or None if the filter rejects it."""
        if hit.id not in self._checked:
            document = to_document(self._records[hit.id])
            self._checked[hit.id] = document if self._wanted.matches(document) else None
        match = self._checked[hit.id]
        return None if match is None else dataclasses.replace(match, score=hit.score)
