"""The generalized entropies, and the indices that are functions of them."""
