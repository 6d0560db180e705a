"""The tree over each side's clusters, which gives the coarser levels."""
