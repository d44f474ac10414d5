"""BM25 on real text, compared with other search libraries."""
