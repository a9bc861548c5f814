"""Averages of a kernel over the tuples of a sample, and each observation's part in them."""
