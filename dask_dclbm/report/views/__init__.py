"""What the report shows, worked out from a result."""
