"""The kinds of source. Each says which of its events are new, and `kinds` lists them."""
