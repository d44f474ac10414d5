"""Impact lists: inverted lists sorted by weight, for exact search and for accumulation."""
