"""The store's compiled loops. Import them late: Numba is slow to load.

Counters are unsigned in the hot loops, which spares Numba's test for negative indices.
"""
