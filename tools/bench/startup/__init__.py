"""The cost of importing a corpus, and of opening it again."""
