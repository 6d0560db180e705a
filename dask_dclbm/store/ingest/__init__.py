"""Turn events into the chunks of a store."""
