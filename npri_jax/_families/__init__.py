"""The mathematics of indices: one protocol, and the families that meet it."""
