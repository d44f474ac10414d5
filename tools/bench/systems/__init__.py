"""The systems under test, each in its own module, so that only the chosen libraries load."""
