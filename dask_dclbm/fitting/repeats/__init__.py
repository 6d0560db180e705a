"""`--repeats`: independent searches, the fit of their consensus, and its stability."""
