"""Composite Gauss-Legendre quadrature, with running integrals at every node."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre

from npri_jax._base.arrays.last_axis import matmul, sum_after, sum_before
from npri_jax._base.arrays.library import Array, cast_like, namespace

NODES = 16
"""The nodes in a panel, unless the caller chooses. They are exact up to degree 31."""


@functools.cache
def gauss_rule(
    count: int,
) -> tuple[
    Float[np.ndarray, " count"],
    Float[np.ndarray, " count"],
    Float[np.ndarray, "count count"],
]:
    """Gauss-Legendre nodes and weights on [0, 1], and a matrix for running integrals.

    `(values * weights) @ matrix` has the integral from 0 to each node.
    """
    nodes, weights = legendre.leggauss(count)
    # Column j is the polynomial that is 1 at node j and 0 at the others.
    basis = np.linalg.inv(legendre.legvander(nodes, count - 1))
    basis_integrals = legendre.legval(nodes, legendre.legint(basis, lbnd=-1))
    return (nodes + 1) / 2, weights / 2, basis_integrals / weights[:, None]


@functools.cache
def chebyshev_rule(
    count: int,
) -> tuple[
    Float[np.ndarray, " count"],
    Float[np.ndarray, "count count"],
    Float[np.ndarray, "count count"],
]:
    """Chebyshev-Lobatto nodes on [-1, 1], and two matrices.

    The first takes values at the nodes to Chebyshev coefficients, and the second takes
    those to the coefficients of powers. Apply one after the other: their product is
    ill-conditioned.
    """
    nodes = chebyshev.chebpts2(count)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    to_powers = np.zeros((count, count))
    for degree in range(count):
        polynomial = np.eye(degree + 1)[degree]
        to_powers[: degree + 1, degree] = chebyshev.cheb2poly(polynomial)
    return nodes, to_coefficients, to_powers


class Panels(NamedTuple):
    """A Gauss-Legendre rule on each of some adjoining intervals."""

    nodes: Float[Array, "panel node"]
    weights: Float[Array, "panel node"]

    @classmethod
    def between(cls, edges: Float[Array, " edges"], count: int = NODES) -> "Panels":
        nodes, weights, _ = gauss_rule(count)
        starts = edges[:-1, None]
        widths = (edges[1:] - edges[:-1])[:, None]
        return cls(
            nodes=starts + widths * cast_like(nodes, edges),
            weights=widths * cast_like(weights, edges),
        )

    def integral(
        self, values: Float[Array, "*batch panel node"]
    ) -> Float[Array, "*batch"]:
        """From the first edge to the last."""
        return (values * self.weights).sum((-2, -1))

    def integral_up_to(
        self, values: Float[Array, "*batch panel node"]
    ) -> Float[Array, "*batch panel node"]:
        """From the first edge to each node."""
        terms = values * self.weights
        _, _, running = gauss_rule(terms.shape[-1])
        of_earlier_panels = sum_before(terms.sum(-1))
        return of_earlier_panels[..., None] + matmul(terms, cast_like(running, terms))

    def integral_from(
        self, values: Float[Array, "*batch panel node"]
    ) -> Float[Array, "*batch panel node"]:
        """From each node to the last edge, with no subtraction to cancel in the
        tail."""
        terms = values * self.weights
        _, _, running = gauss_rule(terms.shape[-1])
        mirrored = running[::-1, ::-1].copy()
        of_later_panels = sum_after(terms.sum(-1))
        return of_later_panels[..., None] + matmul(terms, cast_like(mirrored, terms))


def refine(
    edges: Float[Array, " edges"], *extra: Float[Array, " _"]
) -> Float[Array, " more_edges"]:
    """Sorted `edges` with more cuts. Those outside its range give empty panels."""
    xp = namespace(edges, *extra)

    def moved_inside(cuts: Float[Array, " cuts"]) -> Float[Array, " cuts"]:
        # Not `clip`, which would halve the gradient of a cut that lies on an end.
        at_most_last = xp.where(cuts > edges[-1], edges[-1], cuts)
        return xp.where(cuts < edges[0], edges[0], at_most_last)

    return xp.sort(xp.concatenate([edges, *map(moved_inside, extra)]))
