"""The benchmark of importing a corpus, and of opening it again."""
