"""Buffer, flat and wave segments: their builders and readers, and how they merge."""
