"""The sample, what an index must give, and the sums and integrals that all share."""
