"""Run on a `distributed` cluster. Import these modules late: `distributed` is slow to load."""
