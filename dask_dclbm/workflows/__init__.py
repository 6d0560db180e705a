"""Whole tasks, from a user's sources to a store, a result folder or a table of predictions."""
