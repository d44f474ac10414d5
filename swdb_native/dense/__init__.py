"""Dense search: compact codes of dense vectors, and the scan that bounds their scores."""
