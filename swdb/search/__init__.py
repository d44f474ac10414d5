"""Planning a query over the segments of a collection."""
