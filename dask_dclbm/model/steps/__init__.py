"""The E step of either side, and what is worked out from it for new members."""
