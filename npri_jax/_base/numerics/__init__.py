"""Special functions, random bits and quadrature."""
