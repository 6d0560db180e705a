"""Tables of attributes and pins, joined to the members of a matrix by id."""
