"""Search: running a query over all the segments of a collection."""
