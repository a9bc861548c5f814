"""A batch whose rows give weight zero to different units, and so are different surveys.

Each row must be run with its own sizes of the strata.
"""

from typing import Any

import jax
from jaxtyping import PyTree

from npri_jax._input.request import Request
from npri_jax._numerics.backend import Array
from npri_jax._samples.designs import Units


def sizes_by_row(request: Request) -> Array | None:
    """The strata's sizes by (row, stratum), if the rows are different surveys."""
    design = request.design
    if not isinstance(design, Units) or design.sizes.ndim == 1:
        return None
    return design.sizes.reshape(-1, design.stratum_count)


def with_sizes(shared: PyTree, sizes: Array) -> PyTree:
    """`shared`, with these sizes in the design that it holds."""

    def is_design(node: Any) -> bool:
        return isinstance(node, Units)

    def resized(node: Any) -> Any:
        return node.with_sizes(sizes) if is_design(node) else node

    return jax.tree.map(resized, shared, is_leaf=is_design)
