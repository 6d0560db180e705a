"""Directed networks, whose rows and columns are the same nodes."""
