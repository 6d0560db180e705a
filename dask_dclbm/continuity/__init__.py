"""Relate a fit to an earlier result: ids aligned, cluster numbers kept, changes told."""
