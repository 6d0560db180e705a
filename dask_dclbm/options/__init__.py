"""The options that users give, and how messages name them."""
