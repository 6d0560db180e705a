"""These tests share the planted fit and result of the tests of results."""

from ..results.conftest import cells, dense, fit, fit_with, ids, result, runtime

__all__ = ["cells", "dense", "fit", "fit_with", "ids", "result", "runtime"]
