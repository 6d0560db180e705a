"""What a result says of other data: new rows, new columns and pairs of ids."""
