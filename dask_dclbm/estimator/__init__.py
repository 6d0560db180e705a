"""The scikit-learn estimator, and the arrays that it takes."""

from dask_dclbm.estimator.dclbm import DCLBM

__all__ = ["DCLBM"]
