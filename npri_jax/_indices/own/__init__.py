"""Indices from a user's functions, which are frozen and probed when they are given."""
