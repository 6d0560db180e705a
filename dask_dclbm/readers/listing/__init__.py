"""Find the files and the Delta or Iceberg tables that paths, globs and URLs name."""
