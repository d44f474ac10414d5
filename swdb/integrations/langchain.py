"""A vector store for LangChain. It needs the `langchain` extra."""

import re
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import swdb
from swdb.extras import require

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
except ImportError:
    require("langchain_core", "langchain", "swdb.integrations.langchain")
    raise

__all__ = ["SwdbVectorStore"]


class SwdbVectorStore(VectorStore):
    """LangChain's documents in a collection, whose encoder turns texts and queries into vectors.

    A document is a record with the same id, text and metadata. The async methods run on a thread.
    """

    def __init__(self, collection: swdb.Collection) -> None:
        if not isinstance(collection, swdb.Collection):
            raise swdb.InputError(
                f"collection must be a swdb.Collection, not {type(collection).__name__}"
            )
        if collection.stats()["settings"].get("encoder") is None:
            raise swdb.InputError(
                f"collection {collection.name!r} has no encoder; "
                'make one with db.collection(name, encoder="bm25")'
            )
        self._collection = collection

    def __repr__(self) -> str:
        return f"SwdbVectorStore({self._collection!r})"

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings | None = None,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        collection: swdb.Collection | None = None,
        **unknown: Any,
    ) -> Self:
        """A store with these texts, in `collection` or else in a temporary one that uses BM25.

        `embedding` must be None, as the collection's encoder takes its place.
        """
        _refuse(unknown)
        if embedding is not None:
            raise swdb.InputError("embedding must be None: the collection's encoder makes vectors")
        store = cls(swdb.open().collection(encoder="bm25") if collection is None else collection)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **unknown: Any,
    ) -> list[str]:
        """Stores texts, all or none, and returns their ids. One that exists is replaced.

        A text without an id, or with an empty one, gets a random one.
        """
        unknown.pop("batch_size", None)  # LangChain's indexing passes it; a call is one batch here.
        _refuse(unknown)
        listed = _strings("texts", texts)
        if isinstance(ids, str):
            raise swdb.InputError("ids must be a list of str, not one str")
        given = ([] if ids is None else list(ids)) or [None] * len(listed)
        names = _strings("ids", [str(uuid.uuid4()) if id in (None, "") else id for id in given])
        self._collection.upsert(self._stored(names), metadata=metadatas or None, texts=listed)
        return names

    def delete(
        self,
        ids: list[str] | None = None,
        *,
        filter: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> bool:
        """Deletes the documents that have these ids, or pass `filter`, or both. Returns True.

        A missing id is no error. Giving neither is: `filter={}` deletes everything.
        """
        _refuse(unknown)
        if ids is None and filter is None:
            raise swdb.InputError("delete needs ids or a filter; filter={} deletes every document")
        with self._collection.database.transaction():
            stored = None if ids is None else self._stored(_strings("ids", ids))
            self._collection.delete(stored, where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids, in order, without those that are missing."""
        with self._collection.database.snapshot():
            stored, records = self._stored(_strings("ids", ids)), self._collection
            return [_to_document(records[id]) for id in stored if id in records]

    def similarity_search(
        self,
        query: str,
        k: int = 4,
        *,
        filter: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        **unknown: Any,
    ) -> list[Document]:
        """The documents that `similarity_search_with_score` finds."""
        found = self.similarity_search_with_score(query, k, filter=filter, recall=recall, **unknown)
        return [document for document, _ in found]

    def similarity_search_with_score(
        self,
        query: str,
        k: int = 4,
        *,
        filter: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        **unknown: Any,
    ) -> list[tuple[Document, float]]:
        """The k best documents that share a term with the query, each with its inner product.

        Args:
            filter: a `where` filter of swdb's, which the documents must pass.
            recall: the mean share of the true top k to find. 1.0 is exact.
        """
        unknown.pop("verbose", None)  # A retriever reads it, and also passes it on.
        _refuse(unknown)
        hits = self._collection.search(query, k, where=filter, recall=recall)
        return [(_to_document(hit), hit.score) for hit in hits]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """LangChain wants a relevance from 0 to 1, and an inner product has no bound."""
        return lambda score: score / (1 + score) if score > 0 else 0.0

    def _stored(self, ids: list[str]) -> list[int | str]:
        """LangChain's ids are strings, so "7" names the record 7 if there is no record "7"."""
        records = self._collection
        return [
            int(id) if _is_int(id) and int(id) in records and id not in records else id
            for id in ids
        ]


def _is_int(id: str) -> bool:
    return re.fullmatch(r"0|-?[1-9][0-9]{0,99}", id) is not None


def _strings(name: str, values: Iterable[str]) -> list[str]:
    if isinstance(values, Iterable) and not isinstance(values, str):
        listed = list(values)
        if all(isinstance(value, str) for value in listed):
            return listed
    raise swdb.InputError(f"{name} must be a list of str")


def _refuse(unknown: Mapping[str, object]) -> None:
    """LangChain's signatures take any keyword, but a misspelled filter must not pass in silence."""
    if unknown:
        raise swdb.InputError(f"{min(unknown)!r} is not an option of this method")


def _to_document(found: swdb.Record | swdb.Hit) -> Document:
    return Document(id=str(found.id), page_content=found.text or "", metadata=found.metadata or {})
