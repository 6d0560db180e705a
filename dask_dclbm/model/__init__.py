"""The model and its mathematics. It takes and returns NumPy arrays, with no Dask and no I/O."""
