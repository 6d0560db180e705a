"""The options that users give, each declared once, and how messages name them.

An option is a field of a group: `FitSettings`, `ReadOptions`, or one of those in `groups`. Its
flag, its job key, its check and its name in messages all follow from that field.
"""
