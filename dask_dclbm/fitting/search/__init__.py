"""The search for the best clusters, and for their number."""
