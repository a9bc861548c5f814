"""Indices of one quantity in the order of another."""
