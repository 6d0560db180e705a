"""The files of a store: what each holds, and how it is read and written."""
