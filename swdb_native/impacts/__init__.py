"""Impact lists: building them, and searching them exactly or by accumulation."""
