"""Scheduled runs: the job file, the folder of runs, and one run from ingest to publishing."""

from dask_dclbm.scheduling.running import HeldBackError, Run, run_job

__all__ = ["HeldBackError", "Run", "run_job"]
