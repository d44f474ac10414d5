"""Plans: the instructions that say how each segment is to be searched."""
