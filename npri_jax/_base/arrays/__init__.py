"""One body of code for NumPy and JAX, and the means to compile it and share it out."""
