"""Array plumbing, special functions, random bits and quadrature. Imports nothing from
the rest."""
