"""Open a store, check it, and export its cells."""
