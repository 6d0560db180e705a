"""Data with known clusters: logs with power-law degrees, and the model's own matrices."""

from dask_dclbm.simulation.block_model import BlockModelDraw, draw_block_model, paper_mu
from dask_dclbm.simulation.output import write_labels, write_log
from dask_dclbm.simulation.planted import PlantedLog
from dask_dclbm.simulation.truth import Simulated

__all__ = [
    "BlockModelDraw",
    "PlantedLog",
    "Simulated",
    "draw_block_model",
    "paper_mu",
    "write_labels",
    "write_log",
]
