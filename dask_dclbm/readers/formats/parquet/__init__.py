"""Parquet files, read by row groups in bounded memory."""
