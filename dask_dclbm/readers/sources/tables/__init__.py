"""Delta Lake and Iceberg tables. Their libraries list the data files, and workers read those."""
