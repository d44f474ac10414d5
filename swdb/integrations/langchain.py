"""A vector store for LangChain. It needs the `langchain` extra."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from typing import Any, Self

import swdb
from swdb.extras import require
from swdb.integrations.values import as_stored, spellings

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
except ImportError:
    require("langchain_core", "langchain", "swdb.integrations.langchain")
    raise

__all__ = ["SwdbVectorStore"]


class SwdbVectorStore(VectorStore):
    """Keeps LangChain's documents in a collection, whose encoder turns texts into vectors.

    A document is stored as a record with the same id, text and metadata. The async methods run on
    another thread, so they are not part of the caller's transaction.
    """

    def __init__(self, collection: swdb.Collection) -> None:
        if not isinstance(collection, swdb.Collection):
            raise swdb.InputError(
                f"collection must be an swdb.Collection, not {type(collection).__name__}"
            )
        if collection.stats()["settings"].get("encoder") is None:
            raise swdb.InputError(
                f"collection {collection.name!r} has no encoder; "
                'create a collection with one, as in db.collection(name, encoder="bm25:english")'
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
        """Adds texts to `collection`, or to a temporary one with BM25, and returns the store.

        `embedding` must be None, because the collection's encoder takes its place.
        """
        _refuse(unknown)
        if embedding is not None:
            raise swdb.InputError("embedding must be None, because the collection has an encoder")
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
        """Stores all of the texts or none of them, and returns their ids.

        A document whose id already exists is replaced. A text whose id is missing or empty gets a
        random id.
        """
        # LangChain's indexing passes a batch size, but here each call is a single batch.
        unknown.pop("batch_size", None)
        _refuse(unknown)
        listed = _strings("texts", texts)
        given = ([] if ids is None else _listed("ids", ids)) or [None] * len(listed)
        is_missing = [id is None or (isinstance(id, str) and not id) for id in given]
        pairs = zip(given, is_missing, strict=True)
        names = _strings("ids", [uuid.uuid4() if missing else id for id, missing in pairs])
        metadata = None if isinstance(metadatas, Sized) and not len(metadatas) else metadatas
        self._collection.upsert(self._stored(names), metadata=metadata, texts=listed)
        return names

    def delete(
        self,
        ids: list[str] | None = None,
        *,
        filter: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> bool:
        """Deletes the documents that match `ids`, `filter` or both, and returns True.

        An id that is not stored is ignored. Giving neither ids nor a filter is an error, so use
        `filter={}` to delete everything.
        """
        _refuse(unknown)
        if ids is None and filter is None:
            raise swdb.InputError("delete needs ids or a filter; filter={} deletes every document")
        with self._collection.database.transaction():
            stored = None if ids is None else self._stored(_strings("ids", ids))
            self._collection.delete(stored, where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """Returns the documents with these ids, in order. Ids that are not stored are left out."""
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
        """Returns the documents that `similarity_search_with_score` finds, without their scores."""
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
        """Returns the k best documents that share a term with the query, each with its score.

        A score is the inner product of the two vectors, so larger is better.

        Args:
            filter: an swdb `where` filter that the documents must pass.
            recall: the share of the true top k to find, on average. With 1.0, the search is exact.
        """
        unknown.pop("verbose", None)  # LangChain's retriever uses this, but also passes it on.
        _refuse(unknown)
        hits = self._collection.search(query, k, where=filter, recall=recall)
        return [(_to_document(hit), hit.score) for hit in hits]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """Maps an inner product, which has no upper bound, to a relevance between 0 and 1."""
        return lambda score: score / (1 + score) if score > 0 else 0.0

    def _stored(self, ids: list[str]) -> list[int | str]:
        """Returns each id as it is stored. "7" names the record 7 if there is no record "7"."""

        def stored(id: str) -> int | str:
            if len(candidates := spellings(id)) == 1:
                return id
            return next((x for x in candidates if x in self._collection), id)

        return list(map(stored, ids))


def _listed(name: str, values: Iterable[Any]) -> list[Any]:
    """Lists the values, with a UUID as its string and pandas' missing values as None."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise swdb.InputError(f"{name} must be a list of str, not one {type(values).__name__}")
    return list(map(as_stored, values))


def _strings(name: str, values: Iterable[Any]) -> list[str]:
    listed = _listed(name, values)
    for place, value in enumerate(listed):
        if not isinstance(value, str):
            kind = type(value).__name__
            raise swdb.InputError(f"{name} must be a list of str, but item {place} is a {kind}")
    return listed


def _refuse(unknown: Mapping[str, object]) -> None:
    """LangChain's methods accept any keyword, but a misspelled option must not be ignored."""
    if unknown:
        raise swdb.InputError(f"{min(unknown)!r} is not an option of this method")


def _to_document(found: swdb.Record | swdb.Hit) -> Document:
    return Document(id=str(found.id), page_content=found.text or "", metadata=found.metadata or {})
