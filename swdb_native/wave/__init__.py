"""SeismicWave: the blocks, summaries and graph of the paper, and the search over them."""
