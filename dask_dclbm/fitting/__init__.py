"""Find a fit: the spectral start, the EM loop, the search and its checkpoints."""
