"""Where a fit begins: spectral clustering on Dask's randomized SVD."""
