"""Open a result folder and check it."""
