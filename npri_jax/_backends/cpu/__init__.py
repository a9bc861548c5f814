"""For XLA on a CPU, which wants small tiles and loops that it can vectorize."""
