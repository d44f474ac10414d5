"""Building a segment's index: inverted lists, impact lists, summaries and the graph."""
