"""The report's sentences, and its summary for the terminal."""
