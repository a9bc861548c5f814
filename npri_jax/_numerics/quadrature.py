"""Composite Gauss-Legendre quadrature, with running integrals at every node."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from npri_jax._numerics.arrays import matmul, sum_after, sum_before
from npri_jax._numerics.backend import Array, like, namespace

NODES = 16


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the matrix from weighted values to integrals up
    to each node."""
    nodes, weights = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(nodes, count - 1))
    running = legendre.legval(nodes, legendre.legint(basis, lbnd=-1)) / weights[:, None]
    return (nodes + 1) / 2, weights / 2, running


@functools.cache
def chebyshev_rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lobatto nodes on [-1, 1]; the matrix from values to Chebyshev coefficients; and
    from those to powers.

    The last two are applied one after the other: their product is ill-conditioned.
    """
    nodes = chebyshev.chebpts2(count)
    powers = np.zeros((count, count))
    for degree in range(count):
        powers[: degree + 1, degree] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)), powers


class Panels(NamedTuple):
    """Nodes and weights, each of shape (panels, nodes in a panel)."""

    nodes: Array
    weights: Array

    @classmethod
    def between(cls, edges: Array, count: int = NODES) -> "Panels":
        nodes, weights, _ = gauss_rule(count)
        width = (edges[1:] - edges[:-1])[:, None]
        return cls(
            edges[:-1, None] + width * like(nodes, edges), width * like(weights, edges)
        )

    def integral(self, values: Array) -> Array:
        return (values * self.weights).sum((-2, -1))

    def integral_up_to(self, values: Array) -> Array:
        terms = values * self.weights
        running = like(gauss_rule(terms.shape[-1])[2], terms)
        return sum_before(terms.sum(-1))[..., None] + matmul(terms, running)

    def integral_from(self, values: Array) -> Array:
        terms = values * self.weights
        running = like(gauss_rule(terms.shape[-1])[2][::-1, ::-1].copy(), terms)
        return sum_after(terms.sum(-1))[..., None] + matmul(terms, running)


def refine(edges: Array, *extra: Array) -> Array:
    """Sorted `edges` with more cuts; those outside its range give empty panels."""
    xp = namespace(edges, *extra)
    inside = [
        xp.where(cuts < edges[0], edges[0], xp.where(cuts > edges[-1], edges[-1], cuts))
        for cuts in extra
    ]
    return xp.sort(xp.concatenate([edges, *inside]))
