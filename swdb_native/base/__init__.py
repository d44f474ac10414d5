"""Building blocks: memory, bits, sorting and checksums."""
