"""Relate a fit to an earlier result: match ids, keep cluster numbers, and report changes."""
