"""The machine: its processors and memory, and long work shared among its threads."""
