"""The systems under test, one a module. Each imports its library, so only those in use load."""
