"""The Gini and its relatives, whose kernels are linear in order statistics."""
