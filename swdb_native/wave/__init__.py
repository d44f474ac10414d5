"""SeismicWave: traversal, expansion, blocks, summaries, sketches, clustering and the graph."""
