"""Scheduled runs: the job file, the folder of runs, and one run from ingest to publishing."""

from dask_dclbm.scheduling.forgetting import Forgotten, forget
from dask_dclbm.scheduling.running import HeldBackError, Run, run_job

__all__ = ["Forgotten", "HeldBackError", "Run", "forget", "run_job"]
