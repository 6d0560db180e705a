"""Run functions over row chunks with Dask, on threads or on a cluster, within a memory budget."""

from dask_dclbm.runtime.base import Runtime, SerialRuntime
from dask_dclbm.runtime.connection import ClusterSettings, connect

__all__ = ["ClusterSettings", "Runtime", "SerialRuntime", "connect"]
