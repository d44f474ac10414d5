"""This folder measures the machine's limits, and shares long work among its threads."""
