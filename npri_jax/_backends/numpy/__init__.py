"""For NumPy input, which is worked through in pieces that fit the cache."""
