"""The benchmark of whether `recall=` delivers its recall, and at what cost in speed."""
