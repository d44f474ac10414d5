"""A document store and retrievers for Haystack. They need the `haystack` extra."""

from swdb.extras import require

require("haystack", "haystack", "swdb.integrations.haystack")

from swdb.integrations.haystack.retrievers import (  # noqa: E402
    SwdbEmbeddingRetriever,
    SwdbHybridRetriever,
    SwdbSparseEmbeddingRetriever,
)
from swdb.integrations.haystack.store import SwdbDocumentStore  # noqa: E402

__all__ = [
    "SwdbDocumentStore",
    "SwdbEmbeddingRetriever",
    "SwdbHybridRetriever",
    "SwdbSparseEmbeddingRetriever",
]
