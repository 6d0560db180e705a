"""How fields become events: the role of each, and the reading of ids, times and weights."""
