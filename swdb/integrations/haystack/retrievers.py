"""The retrievers, which search a document store from a pipeline."""

import asyncio
import dataclasses
from typing import Any, Final, Self, TypeAlias

import numpy as np
from haystack import Document, component, default_from_dict, default_to_dict
from haystack.dataclasses import SparseEmbedding
from haystack.document_stores.types import FilterPolicy, apply_filter_policy

import swdb
from swdb.integrations.haystack.filters import Filter, group_field
from swdb.integrations.haystack.searching import Search
from swdb.integrations.haystack.store import SwdbDocumentStore

_Filters: TypeAlias = dict[str, Any] | None
_Result: TypeAlias = dict[str, list[Document]]

# Saved pipelines name each class by this module, so it must stay the public one.
_MODULE: Final = "swdb.integrations.haystack"


class _Retriever:
    """Holds the options that all retrievers have, and runs their searches.

    `component` makes a copy of each subclass, so `super()` does not work in them.
    """

    def __init__(
        self,
        document_store: SwdbDocumentStore,
        *,
        filters: _Filters = None,
        top_k: int = 10,
        recall: float = 0.95,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
        score_threshold: float | None = None,
        group_by: str | None = None,
        group_size: int | None = None,
        return_embedding: bool = True,
    ) -> None:
        if not isinstance(document_store, SwdbDocumentStore):
            raise swdb.InputError(
                f"document_store must be an SwdbDocumentStore, not {type(document_store).__name__}"
            )
        if group_size is not None and group_by is None:
            raise swdb.InputError("group_size needs group_by, which names the field to group by")
        self._store, self._filters = document_store, Filter(filters).condition
        self._top_k, self._recall = _check_count("top_k", top_k), recall
        self._policy = FilterPolicy.from_str(str(filter_policy))
        self._threshold, self._return_embedding = score_threshold, return_embedding
        self._mixing: dict[str, Any] = {}  # How a hybrid retriever combines its two scores.
        self._group_by = group_by
        self._group_size = None if group_size is None else _check_count("group_size", group_size)
        # An empty search reports bad options now, instead of at the first run.
        self._retrieve(SparseEmbedding([], []), None, None)

    def to_dict(self) -> dict[str, Any]:
        """Describes the retriever's options and its store, for a saved pipeline."""
        optional = {
            "score_threshold": self._threshold,
            "group_by": self._group_by,
            "group_size": self._group_size,
            "return_embedding": None if self._return_embedding else False,
            **self._mixing,
        }
        return default_to_dict(
            self,
            document_store=self._store,
            filters=self._filters,
            top_k=self._top_k,
            recall=self._recall,
            filter_policy=self._policy.value,
            **{name: value for name, value in optional.items() if value is not None},
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Creates the retriever that `to_dict` described."""
        return default_from_dict(cls, data)

    def close(self) -> None:
        """Closes the store. `Pipeline.close` calls this."""
        self._store.close()

    def _retrieve(
        self, query: Any, filters: _Filters, top_k: int | None, **options: Any
    ) -> _Result:
        top_k = self._top_k if top_k is None else _check_count("top_k", top_k)
        # The run's filter is checked first, because the policy would ignore a malformed one.
        given = Filter(filters).condition
        wanted = Filter(apply_filter_policy(self._policy, self._filters, given))
        records = self._store._open()
        options |= {"recall": self._recall, "min_score": self._threshold} | self._mixing
        search = Search(records, query, wanted, **options)
        with records.database.snapshot():
            if self._group_by is None:
                found = search.best(top_k)
            else:
                found = search.best_groups(
                    top_k, group_field(self._group_by), self._group_size or 1
                )
        if not self._return_embedding:
            found = [dataclasses.replace(x, embedding=None, sparse_embedding=None) for x in found]
        return {"documents": found}

    def _check_query_embedding(self, embedding: list[float] | None) -> None:
        if embedding is None:
            raise swdb.InputError("query_embedding must be a list of numbers, not None")
        if (records := self._store._open()).settings["dense"] is None:
            raise swdb.InputError(
                f"collection {records.name!r} has no dense vectors to search; create the store "
                "with the size of your embeddings, as in SwdbDocumentStore(path, dense=384)"
            )


@component
class SwdbSparseEmbeddingRetriever(_Retriever):
    """Finds the documents whose sparse embeddings have the largest inner product with a query's.

    Args:
        document_store: the store to search.
        filters: the conditions that documents must match.
        top_k: the largest number of documents to return, or of groups if `group_by` is given.
        recall: the share of the true top k to find, on average. With 1.0, the search is exact.
        filter_policy: whether the filters of a run replace `filters`, or merge with them.
        score_threshold: leaves out the documents whose scores are lower than this.
        group_by: a field of meta, such as "meta.source_id". Documents that have the same value
            in it form a group, and only the best of each group are returned.
        group_size: the largest number of documents to return from each group. The default is 1.
        return_embedding: whether the returned documents include their two embeddings.
    """

    __module__ = _MODULE

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_sparse_embedding: SparseEmbedding,
        filters: _Filters = None,
        top_k: int | None = None,
    ) -> _Result:
        """Returns the best matching `documents` with their scores, best first.

        A document is only found if it shares a term with the query.
        """
        return self._retrieve(query_sparse_embedding, filters, top_k)

    @component.output_types(documents=list[Document])
    async def run_async(
        self,
        query_sparse_embedding: SparseEmbedding,
        filters: _Filters = None,
        top_k: int | None = None,
    ) -> _Result:
        """Calls `run` on another thread."""
        return await asyncio.to_thread(self.run, query_sparse_embedding, filters, top_k)


@component
class SwdbEmbeddingRetriever(_Retriever):
    """Finds the documents whose dense embeddings are the most similar to a query's.

    The store must have been created with `dense`. The options are the same as those of
    `SwdbSparseEmbeddingRetriever`.
    """

    __module__ = _MODULE

    @component.output_types(documents=list[Document])
    def run(
        self, query_embedding: list[float], filters: _Filters = None, top_k: int | None = None
    ) -> _Result:
        """Returns the best matching `documents`, best first.

        A score is the cosine of the two embeddings, or their inner product with `metric="dot"`.
        """
        self._check_query_embedding(query_embedding)
        return self._retrieve(None, filters, top_k, dense=query_embedding)

    @component.output_types(documents=list[Document])
    async def run_async(
        self, query_embedding: list[float], filters: _Filters = None, top_k: int | None = None
    ) -> _Result:
        """Calls `run` on another thread."""
        return await asyncio.to_thread(self.run, query_embedding, filters, top_k)


@component
class SwdbHybridRetriever(_Retriever):
    """Finds the best documents by a mix of their dense and sparse scores, in a single search.

    Args:
        document_store: the store to search, which must have been created with `dense`.
        alpha: the dense score's share of the mix, from 0 to 1. The default is swdb's own.
        fusion: "scores" mixes the two scaled scores, and "rrf" is reciprocal rank fusion.
        options: the options of `SwdbSparseEmbeddingRetriever`.
    """

    __module__ = _MODULE

    def __init__(
        self,
        document_store: SwdbDocumentStore,
        *,
        alpha: float | None = None,
        fusion: str = "scores",
        **options: Any,
    ) -> None:
        _Retriever.__init__(self, document_store, **options)
        self._mixing = {"alpha": alpha, "fusion": fusion}
        document_store._open().search_batch([], **self._mixing)  # This reports bad options now.

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_embedding: list[float],
        query_sparse_embedding: SparseEmbedding | None = None,
        filters: _Filters = None,
        top_k: int | None = None,
        query: str | None = None,
    ) -> _Result:
        """Returns the best matching `documents` with their mixed scores, best first.

        Pass either `query_sparse_embedding`, or the text `query` if the store has an encoder.
        """
        self._check_query_embedding(query_embedding)
        if (query is None) == (query_sparse_embedding is None):
            raise swdb.InputError("pass either query_sparse_embedding or query, but not both")
        sparse = query_sparse_embedding if query is None else query
        return self._retrieve(sparse, filters, top_k, dense=query_embedding)

    @component.output_types(documents=list[Document])
    async def run_async(
        self,
        query_embedding: list[float],
        query_sparse_embedding: SparseEmbedding | None = None,
        filters: _Filters = None,
        top_k: int | None = None,
        query: str | None = None,
    ) -> _Result:
        """Calls `run` on another thread."""
        arguments = query_embedding, query_sparse_embedding, filters, top_k, query
        return await asyncio.to_thread(self.run, *arguments)


def _check_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise swdb.InputError(f"{name} must be an int of at least 1, not {value!r}")
    return int(value)
