"""Locks that keep writers apart, on disks and on object storage."""
