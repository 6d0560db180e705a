"""Remove ids and old events from a store."""
