"""Long trials of safety. The tests run short ones."""
