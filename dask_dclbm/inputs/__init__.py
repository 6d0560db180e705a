"""Turn what a user gives, whether logs, an array or a store, into a matrix."""
