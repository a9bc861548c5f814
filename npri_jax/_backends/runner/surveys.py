"""A batch whose rows give weight zero to different units, and so are different surveys.

Each row must be run with its own sizes of the strata.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Integer, PyTree

from npri_jax._backends.runner.transforms import run_traced
from npri_jax._backends.runner.work import Work
from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Units
from npri_jax._core.samples.sample import Sample
from npri_jax._input.request import Request
from npri_jax._input.rules import Rules


def sizes_by_row(request: Request) -> Integer[Array, "rows strata"] | None:
    """The strata's sizes by (row, stratum), if the rows are different surveys."""
    design = request.design
    if not isinstance(design, Units) or design.sizes.ndim == 1:
        return None
    return design.sizes.reshape(-1, design.stratum_count)


def with_sizes(shared: PyTree, sizes: Integer[Array, " strata"]) -> PyTree:
    """`shared`, with these sizes in the design that it holds."""

    def is_design(node: object) -> bool:
        return isinstance(node, Units)

    def resized(node: Any) -> Any:
        return node.with_sizes(sizes) if is_design(node) else node

    return jax.tree.map(resized, shared, is_leaf=is_design)


@functools.partial(jax.jit, static_argnums=(0, 1))
def run_each_survey(
    work: Work,
    rules: Rules,
    functional: Functional,
    raw: Sample,
    shared: PyTree,
    sizes: Integer[Array, "rows strata"],
) -> PyTree:
    """Each traced row under its own sizes of the strata."""
    batch = raw.x.shape[:-1]
    flat = jax.tree.map(
        lambda a: jnp.broadcast_to(a, raw.x.shape).reshape(-1, raw.length), raw
    )

    def one(row: Sample, own: Integer[Array, " strata"]) -> PyTree:
        return run_traced(work, rules, functional, row, with_sizes(shared, own))

    return jax.tree.map(
        lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(one)(flat, sizes)
    )
