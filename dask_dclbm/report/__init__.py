"""Explain a result: as one HTML page, and as a few lines for the terminal."""

from dask_dclbm.report.html.page import write_report
from dask_dclbm.report.text.terminal import terminal_summary
from dask_dclbm.report.views.titles import titles_to_keep

__all__ = ["terminal_summary", "titles_to_keep", "write_report"]
