"""The decisions of a campaign with `converge`, and their CPU time."""
