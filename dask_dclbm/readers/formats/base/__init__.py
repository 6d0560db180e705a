"""What the formats build on: the `Reader` base class, and the reading of text in blocks."""
