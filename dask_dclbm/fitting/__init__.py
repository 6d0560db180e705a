"""Fit a model to a matrix: plan it, start it, search for the clusters, and run EM."""
