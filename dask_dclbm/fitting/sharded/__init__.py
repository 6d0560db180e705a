"""Fits of so many columns that no process holds a table of columns × clusters."""
