"""Building blocks: raw memory, chunked arrays, bits, sorting and the view of a segment."""
