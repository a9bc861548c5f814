"""The Lorenz curve, and the indices that are read off it."""
