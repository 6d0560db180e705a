"""Plain files as a source. Each is recognised by its content, so that no event counts twice."""
