"""A record as a user passes it: checking its id, metadata and text, and packing them as bytes."""
