"""The benchmark of latency at each recall, for swdb and its peers."""
