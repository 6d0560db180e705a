"""Independent fits of one matrix: their consensus, and how stable they show a fit to be.

A member's *votes* are the clusters that the repeats give it, one int16 for each repeat. They are
−1 if the repeats know none of its events.
"""
