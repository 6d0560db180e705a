"""The mathematics: steps, additive statistics, the bound and the kernels. NumPy in and out."""
