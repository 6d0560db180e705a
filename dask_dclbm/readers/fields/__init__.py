"""Turn fields into events: choose the role of each, and parse ids, times and weights."""
