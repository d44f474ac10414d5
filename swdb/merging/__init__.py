"""Merging segments: the policy, the background thread, and the steps of one merge."""
