"""Indices of quantiles, and the errors that their jumps call for."""
