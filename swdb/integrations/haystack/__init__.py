"""A document store and a retriever for Haystack. They need the `haystack` extra."""

from swdb.extras import require

require("haystack", "haystack", "swdb.integrations.haystack")

from swdb.integrations.haystack.retrievers import SwdbSparseEmbeddingRetriever  # noqa: E402
from swdb.integrations.haystack.store import SwdbDocumentStore  # noqa: E402

__all__ = ["SwdbDocumentStore", "SwdbSparseEmbeddingRetriever"]
