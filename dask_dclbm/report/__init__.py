"""Explain a result: as one HTML page, and as a few lines for the terminal."""

from dask_dclbm.report.html.page import write_report
from dask_dclbm.report.text.terminal import terminal_summary

__all__ = ["terminal_summary", "write_report"]
