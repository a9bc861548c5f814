"""Array plumbing, special functions, random bits and quadrature. Nothing here knows of
indices or samples."""
