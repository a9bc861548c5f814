"""The other kernels of two arguments."""
