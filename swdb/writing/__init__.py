"""Writing records: checking them, encoding them as rows, and committing them."""
