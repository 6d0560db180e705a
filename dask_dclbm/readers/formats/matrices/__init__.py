"""Files that hold a matrix rather than a log."""
