"""The methods that the paper compares the model with."""

from dask_dclbm.baselines.estimators import ProfileLikelihood, SpectralBaseline

__all__ = ["ProfileLikelihood", "SpectralBaseline"]
