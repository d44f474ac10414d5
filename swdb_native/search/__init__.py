"""Running a query over all of a collection's segments."""
