"""How bytes become fields: a module or a folder for each format. `detection` chooses."""
