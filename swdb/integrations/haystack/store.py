"""The document store, which keeps Haystack's documents in a collection."""

import asyncio
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any, Self

from haystack import Document, default_from_dict, default_to_dict
from haystack.document_stores.errors import DuplicateDocumentError
from haystack.document_stores.types import DuplicatePolicy
from haystack.errors import FilterError

import swdb
from swdb.integrations.haystack.documents import (
    checked_changes,
    notes_of,
    to_document,
    to_records,
    with_meta,
)
from swdb.integrations.haystack.filters import Filter
from swdb.integrations.values import spellings


class SwdbDocumentStore:
    """Keeps Haystack's documents in an swdb collection. Each write stores everything or nothing.

    Args:
        path: the database's directory, which is created if it is missing.
        collection: the collection's name. A missing one is created.
        readonly: if True, the store refuses writes and creates nothing.
        settings: the collection's settings, as for `Database.collection`. To search dense
            embeddings, pass their size, such as `dense=384`.
    """

    # Saved pipelines name the class by this module, so it must stay the public one.
    __module__ = "swdb.integrations.haystack"

    def __init__(
        self,
        path: str | os.PathLike[str],
        collection: str = "default",
        *,
        readonly: bool = False,
        **settings: Any,
    ) -> None:
        if path is None:
            raise swdb.InputError("a document store needs the path of a directory, not None")
        database = swdb.open(path, readonly=readonly)
        self._path, self._name, self._readonly = database.path, collection, readonly
        self._records: swdb.Collection | None = database.collection(collection, **settings)
        stored = self._records.settings
        self._settings = {name: stored[name] for name in settings if settings[name] is not None}

    def __repr__(self) -> str:
        return f"SwdbDocumentStore({self._path!r}, {self._name!r}, readonly={self._readonly})"

    def to_dict(self) -> dict[str, Any]:
        """Describes the store for a saved pipeline, with the database's absolute path."""
        settings = dict(self._settings)
        if "build" in settings:
            settings["build"] = asdict(settings["build"])
        return default_to_dict(
            self, path=self._path, collection=self._name, readonly=self._readonly, **settings
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Opens the store that `to_dict` described."""
        if build := (given := data.get("init_parameters", {})).get("build"):
            data = data | {"init_parameters": given | {"build": swdb.BuildParams(**build)}}
        return default_from_dict(cls, data)

    def close(self) -> None:
        """Closes the database. Pipelines may share a store, so a later call opens it again."""
        records, self._records = self._records, None
        if records is not None:
            records.database.close()

    def count_documents(self) -> int:
        """Returns the number of documents."""
        return len(self._open())

    def filter_documents(self, filters: dict[str, Any] | None = None) -> list[Document]:
        """Returns the matching documents, in the order in which their ids were first stored."""
        records = self._open()
        with records.database.snapshot():
            return [document for _, document in _matching(records, filters)]

    def write_documents(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """Stores documents, and returns how many it wrote. The policy `NONE` means `FAIL`.

        If an id is given twice, `SKIP` keeps the first document and `OVERWRITE` keeps the last.
        """
        if not isinstance(documents, list) or not all(isinstance(x, Document) for x in documents):
            raise swdb.InputError("documents must be a list of Haystack's Document objects")
        if not isinstance(policy, DuplicatePolicy):
            raise swdb.InputError(f"policy must be a DuplicatePolicy, not {policy!r}")
        records = self._open()
        has_dense = records.settings["dense"] is not None
        incoming = to_records(documents, has_dense)
        with records.database.transaction():
            chosen, embeddings, seen = [], [], set()
            for record, document in zip(incoming, documents, strict=True):
                stored = next((id for id in spellings(record.id) if id in records), None)
                if policy is DuplicatePolicy.OVERWRITE or (
                    stored is None and record.id not in seen
                ):
                    chosen.append(record if stored is None else record._replace(id=stored))
                    embeddings.append(document.embedding if has_dense else None)
                elif policy is not DuplicatePolicy.SKIP:
                    raise DuplicateDocumentError(
                        f"there is already a document with the id {record.id!r}; "
                        "nothing was written"
                    )
                seen.add(record.id)
            _upsert(records, chosen, embeddings)
        return len(chosen)

    def delete_documents(self, document_ids: list[str]) -> None:
        """Deletes the documents with these ids. An id that is not stored is ignored."""
        if isinstance(document_ids, str) or not isinstance(document_ids, Iterable):
            raise swdb.InputError("document_ids must be a list of ids, not a single id")
        self._open().delete([id for given in document_ids for id in spellings(given)])

    def delete_all_documents(self) -> None:
        """Empties the collection, which keeps its settings."""
        self._open().delete(where={})

    def delete_by_filter(self, filters: dict[str, Any]) -> int:
        """Deletes the matching documents, and returns their number. An empty filter is an error."""
        if not filters:
            raise FilterError("the filter is empty; to delete everything, use delete_all_documents")
        records = self._open()
        with records.database.transaction():
            return records.delete([record.id for record, _ in _matching(records, filters)])

    def update_by_filter(self, filters: dict[str, Any], meta: dict[str, Any]) -> int:
        """Sets these keys in the meta of each matching document, and returns their number."""
        changes = checked_changes(meta)
        records = self._open()
        with records.database.transaction():
            matches = list(_matching(records, filters))
            records.update_many([record.id for record, _ in matches], metadata=changes)
            # `update_many` encodes the searchable fields again. But it removes a key whose value is
            # None and knows nothing of the notes, so some records must be written a second time.
            has_none = any(value is None for value in changes.values())
            stale = []
            for record, document in matches:
                merged = document.meta | changes
                if has_none or notes_of(with_meta(record, merged)) != notes_of(record):
                    stale.append(with_meta(records[record.id], merged))
            _upsert(records, stale, [record.dense for record in stale])
        return len(matches)

    async def count_documents_async(self) -> int:
        """Runs `count_documents` on another thread."""
        return await asyncio.to_thread(self.count_documents)

    async def filter_documents_async(self, filters: dict[str, Any] | None = None) -> list[Document]:
        """Runs `filter_documents` on another thread."""
        return await asyncio.to_thread(self.filter_documents, filters)

    async def write_documents_async(
        self, documents: list[Document], policy: DuplicatePolicy = DuplicatePolicy.NONE
    ) -> int:
        """Runs `write_documents` on another thread."""
        return await asyncio.to_thread(self.write_documents, documents, policy)

    async def delete_documents_async(self, document_ids: list[str]) -> None:
        """Runs `delete_documents` on another thread."""
        await asyncio.to_thread(self.delete_documents, document_ids)

    def _open(self) -> swdb.Collection:
        """Looks the collection up for each call, because a repair replaces it by a new one."""
        if (records := self._records) is None:
            records = swdb.open(self._path, readonly=self._readonly).collection(
                self._name, **self._settings
            )
        else:
            records = records.database[self._name]
        self._records = records
        return records


def _upsert(records: swdb.Collection, written: list[swdb.Record], dense: list[Any]) -> None:
    records.upsert(
        [record.id for record in written],
        [record.vector or None for record in written],
        metadata=[record.metadata for record in written],
        texts=[record.text for record in written],
        dense=dense if any(vector is not None for vector in dense) else None,
    )


def _matching(
    records: swdb.Collection, filters: dict[str, Any] | None
) -> Iterator[tuple[swdb.Record, Document]]:
    wanted = Filter(filters)
    for record in records.scan(wanted.where):
        if wanted.matches(document := to_document(record)):
            yield record, document
