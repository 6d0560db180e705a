"""The search's two ways to change the clusters: splitting and merging."""
