"""A vector store for LangChain. It needs the `langchain` extra."""

import uuid
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from numbers import Real
from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

import swdb
from swdb.extras import require
from swdb.formats import Chunk
from swdb.integrations.values import as_stored, idf_of, spellings

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.runnables.config import run_in_executor
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ImportError:
    require("langchain_core", "langchain", "swdb.integrations.langchain")
    raise

__all__ = ["SwdbVectorStore"]

# A search takes these keywords, and passes them to `Collection.search` under the same names.
_SEARCH_OPTIONS: Final = ("alpha", "fusion", "offset", "group_by", "group_size")
# Reciprocal rank fusion gives this score to a record that is first on both sides.
_BEST_RRF_SCORE: Final = 2 / 61


class SwdbVectorStore(VectorStore):
    """Keeps LangChain's documents in a collection, and searches them by their vectors.

    A document is stored as a record with the same id, text and metadata. It gets a sparse vector
    from the collection's encoder, and a dense vector from `embedding` or the collection's dense
    model. With both kinds of vector, searches are hybrid. The async methods run on another thread,
    so they are not part of the caller's transaction.

    Args:
        collection: where the documents are kept.
        embedding: makes the dense vectors. The collection's `dense` setting must be their size.
    """

    def __init__(self, collection: swdb.Collection, *, embedding: Embeddings | None = None) -> None:
        if not isinstance(collection, swdb.Collection):
            raise swdb.InputError(
                f"collection must be a swdb.Collection, not {type(collection).__name__}"
            )
        self._collection, self._embedding = collection, _check_embedding(embedding)
        settings = collection.settings
        if embedding is not None and settings["dense"] is None:
            raise swdb.InputError(
                f"collection {collection.name!r} has no dense vectors, so embedding must be None; "
                "or create a collection with their size, as in db.collection(name, dense=384)"
            )
        if not any(self._sides()):
            raise swdb.InputError(
                f"collection {collection.name!r} has no encoder; pass an embedding, or create a "
                'collection with an encoder, as in db.collection(name, encoder="bm25:english")'
            )

    def __repr__(self) -> str:
        return f"SwdbVectorStore({self._collection!r})"

    @property
    def embeddings(self) -> Embeddings | None:
        """The `embedding` that the store was given, if any."""
        return self._embedding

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
        """Adds texts to `collection`, or to a temporary one, and returns the store.

        A temporary collection is searched by `embedding`, or by BM25 if that is None.
        """
        _refuse(unknown)
        if collection is None and (model := _check_embedding(embedding)) is not None:
            collection = swdb.open().collection(dense=len(model.embed_query("size")))
        elif collection is None:
            collection = swdb.open().collection(encoder="bm25")
        store = cls(collection, embedding=embedding)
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
        metadata: Any = None if isinstance(metadatas, Sized) and not len(metadatas) else metadatas
        # Embedding may be slow or cost money, so the other arguments are checked before it.
        model, dense = self._embedding, None
        if model is not None and listed:
            metadata = Chunk.of(names, metadata=metadata, texts=listed).metadata
            dense = model.embed_documents(listed)
        self._collection.upsert(self._stored(names), metadata=metadata, texts=listed, dense=dense)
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
        """Returns the k best documents, each with its score from `Collection.search`.

        A larger score is better. You can also pass `alpha`, `fusion`, `offset`, `group_by` and
        `group_size`, which mean what they do in `Collection.search`.

        Args:
            filter: an swdb `where` filter that the documents must pass.
            recall: the share of the true top k to find, on average. With 1.0, the search is exact.
        """
        hits = self._search(*self._queries(query), k, filter=filter, recall=recall, **unknown)
        return [(_to_document(hit), hit.score) for hit in hits]

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **options: Any
    ) -> list[Document]:
        """Searches the dense vectors alone, with the options of `similarity_search_with_score`."""
        return list(map(_to_document, self._search(None, embedding, k, **options)))

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """Finds the best `fetch_k` documents, and picks k of them that differ from each other.

        `lambda_mult` goes from 0 for the most variety to 1 for none. Documents are compared by
        their dense vectors if the store has an embedding, and otherwise by their sparse vectors.
        """
        if self._embedding is None and not self._sides()[0]:
            raise swdb.InputError(
                "maximal marginal relevance needs the query's vector; give the store an "
                "embedding, or call max_marginal_relevance_search_by_vector"
            )
        return self._varied(*self._queries(query), k, fetch_k, lambda_mult, options)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **options: Any,
    ) -> list[Document]:
        """Works like `max_marginal_relevance_search`, but searches the dense vectors alone."""
        return self._varied(None, embedding, k, fetch_k, lambda_mult, options)

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        relevance = self._select_relevance_score_fn(options.get("fusion"))
        found = self.similarity_search_with_score(query, k, **options)
        # LangChain warns about a relevance that is outside 0 to 1, even by a rounding error.
        return [(document, min(max(relevance(score), 0.0), 1.0)) for document, score in found]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        search = self._similarity_search_with_relevance_scores
        return await run_in_executor(None, search, query, k, **options)

    def _select_relevance_score_fn(self, fusion: str | None = None) -> Callable[[float], float]:
        """Returns a function that maps this store's scores to relevances between 0 and 1."""
        has_sparse, has_dense = self._sides()
        if has_sparse and has_dense:
            return lambda score: score / _BEST_RRF_SCORE if fusion == "rrf" else score
        if has_sparse:
            return lambda score: score / (1 + score) if score > 0 else 0.0
        if self._collection.settings["metric"] == "cosine":
            return lambda score: (1 + score) / 2
        return lambda score: (1 + score / (1 + abs(score))) / 2

    def _sides(self) -> tuple[bool, bool]:
        """Tells whether a text gets a sparse vector, and whether it gets a dense one."""
        settings = self._collection.settings
        has_dense = self._embedding is not None or isinstance(settings["dense"], str)
        return settings["encoder"] is not None, has_dense

    def _queries(self, query: str) -> tuple[str | None, list[float] | None]:
        """Returns the arguments `query` and `dense` for a search by this text."""
        if self._embedding is None:
            return query, None
        if not isinstance(query, str):
            raise swdb.InputError(f"the query must be a str, not {type(query).__name__}")
        return query if self._sides()[0] else None, self._embedding.embed_query(query)

    def _search(
        self,
        query: str | None,
        dense: list[float] | None,
        k: int,
        /,
        *,
        filter: Mapping[str, Any] | None = None,
        recall: float = 0.95,
        **options: Any,
    ) -> list[swdb.Hit]:
        options.pop("verbose", None)  # LangChain's retriever uses this, but also passes it on.
        _refuse(options.keys() - _SEARCH_OPTIONS)
        return self._collection.search(
            query, k, where=filter, recall=recall, dense=dense, **options
        )

    def _varied(
        self,
        query: str | None,
        dense: list[float] | None,
        k: int,
        fetch_k: int,
        lambda_mult: float,
        options: dict[str, Any],
    ) -> list[Document]:
        if not all(isinstance(x, int | np.integer) and x >= 0 for x in (k, fetch_k)):
            raise swdb.InputError(
                f"k and fetch_k must be ints of at least 0, not {k!r} and {fetch_k!r}"
            )
        if not isinstance(lambda_mult, Real) or not 0 <= lambda_mult <= 1:
            raise swdb.InputError(f"lambda_mult must be from 0 to 1, not {lambda_mult!r}")
        collection = self._collection
        with collection.database.snapshot():
            hits = self._search(query, dense, max(k, fetch_k), **options)
            records = [collection[hit.id] for hit in hits]
            if dense is None:
                rows = _sparse_rows(collection, [query, *(record.vector for record in records)])
            else:
                zeros = np.zeros(len(dense))
                rows = np.array([dense, *(zeros if x.dense is None else x.dense for x in records)])
        # LangChain refuses a row of zeros, so each of those gets a dimension of its own.
        rows = np.hstack([rows, np.diag(is_zero := ~rows.any(axis=1))[:, is_zero]])
        chosen = maximal_marginal_relevance(rows[0], list(rows[1:]), lambda_mult, k)
        return [_to_document(records[place]) for place in chosen]

    def _stored(self, ids: list[str]) -> list[int | str]:
        """Returns each id as it is stored. "7" names the record 7 if there is no record "7"."""

        def stored(id: str) -> int | str:
            if len(candidates := spellings(id)) == 1:
                return id
            return next((x for x in candidates if x in self._collection), id)

        return list(map(stored, ids))


def _check_embedding(embedding: Embeddings | None) -> Embeddings | None:
    methods = (getattr(embedding, name, None) for name in ("embed_documents", "embed_query"))
    if embedding is not None and not all(map(callable, methods)):
        raise swdb.InputError(
            f"embedding must be one of LangChain's Embeddings, not {type(embedding).__name__}"
        )
    return embedding


def _sparse_rows(collection: swdb.Collection, queries: list[Any]) -> NDArray[np.float64]:
    """Returns a matrix with a row for each text or vector, and a column for each of their terms."""
    vectors = collection.encode(queries)
    counts = collection.frequencies(vectors)
    has_idf = collection.settings["idf"]
    factors = idf_of(len(collection), counts) if has_idf else dict.fromkeys(counts, 1.0)
    columns = {term: place for place, term in enumerate(factors)}
    rows = np.zeros((len(vectors), len(columns)))
    for row, vector in zip(rows, vectors, strict=True):
        row[[columns[term] for term in vector]] = list(vector.values())
    return rows * list(factors.values())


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


def _refuse(unknown: Collection[str]) -> None:
    """LangChain's methods accept any keyword, but a misspelled option must not be ignored."""
    if unknown:
        raise swdb.InputError(f"{min(unknown)!r} is not an option of this method")


def _to_document(found: swdb.Record | swdb.Hit) -> Document:
    return Document(id=str(found.id), page_content=found.text or "", metadata=found.metadata or {})
