"""The retriever, which searches a document store from a pipeline."""

from typing import Any, Self

import numpy as np
from haystack import Document, component, default_from_dict, default_to_dict
from haystack.dataclasses import SparseEmbedding
from haystack.document_stores.types import FilterPolicy, apply_filter_policy

import swdb
from swdb.integrations.haystack.filters import Filter
from swdb.integrations.haystack.store import SwdbDocumentStore


@component
class SwdbSparseEmbeddingRetriever:
    """Finds the documents whose sparse embeddings have the largest inner product with a query's.

    Args:
        document_store: the store to search.
        filters: the conditions that documents must match.
        top_k: the largest number of documents to return.
        recall: the share of the true top k to find, on average. With 1.0, the search is exact.
        filter_policy: whether the filters of a run replace `filters`, or merge with them.
    """

    # Saved pipelines name the class by this module, so it must stay the public one.
    __module__ = "swdb.integrations.haystack"

    def __init__(
        self,
        document_store: SwdbDocumentStore,
        *,
        filters: dict[str, Any] | None = None,
        top_k: int = 10,
        recall: float = 0.95,
        filter_policy: FilterPolicy | str = FilterPolicy.REPLACE,
    ) -> None:
        if not isinstance(document_store, SwdbDocumentStore):
            raise swdb.InputError(
                f"document_store must be an SwdbDocumentStore, not {type(document_store).__name__}"
            )
        # An empty search reports bad options now, instead of at the first run.
        wanted = Filter(filters)
        document_store._search(SparseEmbedding([], []), _check_top_k(top_k), wanted, recall)
        self._store, self._filters = document_store, wanted.condition
        self._top_k, self._recall = top_k, recall
        self._policy = FilterPolicy.from_str(str(filter_policy))

    def to_dict(self) -> dict[str, Any]:
        """Describes the retriever's options and its store, for a saved pipeline."""
        return default_to_dict(
            self,
            document_store=self._store,
            filters=self._filters,
            top_k=self._top_k,
            recall=self._recall,
            filter_policy=self._policy.value,
        )

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Creates the retriever that `to_dict` described."""
        return default_from_dict(cls, data)

    def close(self) -> None:
        """Closes the store. `Pipeline.close` calls this."""
        self._store.close()

    @component.output_types(documents=list[Document])
    def run(
        self,
        query_sparse_embedding: SparseEmbedding,
        filters: dict[str, Any] | None = None,
        top_k: int | None = None,
    ) -> dict[str, list[Document]]:
        """Returns the best matching `documents` with their scores, best first.

        A document is only found if it shares a term with the query.
        """
        top_k = self._top_k if top_k is None else _check_top_k(top_k)
        # The run's filter is checked first, because the policy would ignore a malformed one.
        given = Filter(filters).condition
        wanted = Filter(apply_filter_policy(self._policy, self._filters, given))
        found = self._store._search(query_sparse_embedding, top_k, wanted, self._recall)
        return {"documents": found}


def _check_top_k(top_k: int) -> int:
    if isinstance(top_k, bool) or not isinstance(top_k, int | np.integer) or top_k < 1:
        raise swdb.InputError(f"top_k must be an int of at least 1, not {top_k!r}")
    return int(top_k)
