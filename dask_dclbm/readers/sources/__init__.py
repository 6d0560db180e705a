"""Where events come from: finding files, getting their bytes, and knowing what is new."""
