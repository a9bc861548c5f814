"""A sample as every family of indices sees it, and its sorting."""
