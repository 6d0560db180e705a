"""The store's compiled loops. Import them late: Numba is slow to load.

Counters in the inner loops are unsigned, so that Numba does not test for negative indices.
"""
