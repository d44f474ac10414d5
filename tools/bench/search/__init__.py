"""Latency at each recall, for swdb and its peers."""
