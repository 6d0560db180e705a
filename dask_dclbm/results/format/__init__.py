"""The files of a result, and what each holds."""
