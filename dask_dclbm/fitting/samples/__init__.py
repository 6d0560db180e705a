"""The parts of a matrix that are small enough to search."""
