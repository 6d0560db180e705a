"""The compiled loops of an iteration.

Every table has one float32 row of `width` values for each matrix row or column, where `width`
is the number of clusters padded to a multiple of the vector length (see `padding`). A `log_prior`
has either one such row for all members, or one for each.
"""
