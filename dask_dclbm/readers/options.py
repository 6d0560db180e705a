"""The options for reading, which are declared with all the others."""

from dask_dclbm.options.reading import ReadOptions

__all__ = ["ReadOptions"]
