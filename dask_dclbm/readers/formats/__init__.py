"""Parse bytes into fields. Each format has a module or a folder, and `detection` picks one."""
