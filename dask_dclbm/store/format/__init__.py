"""The files of a store, and what each holds."""
