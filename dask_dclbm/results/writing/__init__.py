"""Label every row, and write a fit as a result folder."""
