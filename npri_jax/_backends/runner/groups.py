"""A core on each group of a traced sample, in memory that is linear in its rows.

The groups' sizes are not known when the program is compiled. The plain path takes the
whole sample once for each group, with the other rows masked. Sorting the groups into
classes by size spares most of that, and most estimates and some errors need only sums
by group.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.common.thresholds import SizeClass
from npri_jax._backends.runner.segments import by_segment
from npri_jax._backends.runner.surveys import run_each_survey
from npri_jax._backends.runner.transforms import run_traced
from npri_jax._backends.runner.work import Work
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.ragged import Ragged
from npri_jax._core.samples.sample import Sample
from npri_jax._input.domains import masked_to, narrowed
from npri_jax._input.request import Request
from npri_jax._input.rules import Rules

RunRows = Callable[[Sample], PyTree]
"""Cleans a raw sample or batch, and runs the core on it."""


class _Layout(NamedTuple):
    """What is known of the groups when the program is compiled."""

    groups: int
    longest: int
    """No group has more rows."""
    are_domains: bool


def _each_masked(
    run: RunRows, raw: Sample, codes: Integer[Array, " length"], count: int
) -> PyTree:
    """The results, with the groups along the first axis."""

    # A gradient computes each group again, and so keeps no mask for each.
    @jax.checkpoint
    def of_group(number: Integer[Array, ""]) -> PyTree:
        return run(masked_to(raw, codes == number))

    return lax.map(of_group, jnp.arange(count, dtype=np.int32))


def _padded_batch(
    raw: Sample, order: Integer[Array, " length"], groups: Ragged, length: int
) -> Sample:
    """A row for each of the groups, after any axes of the batch."""
    positions, is_filled = groups.padded(length)
    batch = masked_to(narrowed(raw, order[positions]), is_filled)
    return jax.tree.map(lambda a: jnp.broadcast_to(a, batch.x.shape), batch)


def _by_size_class(
    run: RunRows,
    raw: Sample,
    codes: Integer[Array, " length"],
    count: int,
    classes: list[SizeClass],
) -> PyTree:
    """The same, from a padded batch for each class that holds a group."""
    positions = lax.iota(np.int32, raw.length)
    _, order = lax.sort((jnp.asarray(codes), positions), num_keys=1)
    sizes = jnp.zeros(count, np.int32).at[codes].add(1, mode="drop")
    # One more group, which is empty, fills the places of a class that are left over.
    sizes = jnp.append(sizes, np.int32(0))
    groups = Ragged.of_sizes(sizes)
    batch_axes = raw.x.ndim - 1

    def members(size_class: SizeClass) -> Bool[Array, " groups"]:
        return (sizes[:count] >= size_class.fewest) & (
            sizes[:count] <= size_class.length
        )

    def of_class(size_class: SizeClass, numbers: Integer[Array, " capacity"]) -> PyTree:
        batch = _padded_batch(raw, order, groups.only(numbers), size_class.length)
        return jax.tree.map(lambda a: jnp.moveaxis(a, batch_axes, 0), run(batch))

    def with_class(size_class: SizeClass, results: PyTree) -> PyTree:
        is_member = members(size_class)

        def put(
            numbers: Integer[Array, " capacity"],
            earlier: Float[jax.Array, "groups ..."],
            found: Float[Array, "capacity ..."],
        ) -> Float[Array, "groups ..."]:
            return earlier.at[numbers].set(found, mode="drop")

        def computed() -> PyTree:
            capacity = size_class.capacity
            (numbers,) = jnp.nonzero(is_member, size=capacity, fill_value=count)
            found = of_class(size_class, numbers)
            return jax.tree.map(functools.partial(put, numbers), results, found)

        return if_any(is_member, computed, lambda: results)

    # The first class has room for every group. Those that are too long pass for empty.
    first, *others = classes
    numbers = jnp.where(members(first), jnp.arange(count, dtype=np.int32), count)
    results = of_class(first, numbers)
    for size_class in others:
        # A gradient computes the class again, and so keeps only one class's work.
        results = jax.checkpoint(functools.partial(with_class, size_class))(results)
    return results


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _compiled(
    work: Work,
    rules: Rules,
    layout: _Layout,
    functional: Functional,
    raw: Sample,
    codes: Integer[Array, " length"],
    shared: PyTree,
    sizes: Integer[Array, "rows strata"] | None,
) -> PyTree:
    count = layout.groups

    def plainly(
        functional: Functional, raw: Sample, codes: Integer[Array, " length"]
    ) -> PyTree:
        def run(sample: Sample) -> PyTree:
            arguments = work, rules, functional, sample, shared
            if sizes is None:
                result, _, scale = run_traced(*arguments)
            else:
                result, _, scale = run_each_survey(*arguments, sizes)
            return result, scale

        classes = None
        if not layout.are_domains:
            classes = shortcuts.SIZE_CLASSES.find(
                raw.target, functional, raw.length, count, layout.longest, rules.minimum
            )
        with numpy_rules():
            if classes is None:
                results = _each_masked(run, raw, codes, count)
            else:
                results = _by_size_class(run, raw, codes, count, classes)
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, raw.x.ndim - 1), results)

    # If the labels are constants, XLA would sort them while it compiles, and slowly.
    codes = lax.optimization_barrier(codes)
    of_groups = by_segment(
        work, rules, count, functional, raw, lambda *given: plainly(*given)[0]
    )
    if of_groups is None:
        return plainly(functional, raw, codes)
    figures = of_groups(functional, raw, codes)
    return figures, jnp.ones_like(figures)


def run_groups(
    work: Work,
    rules: Rules,
    request: Request,
    shared: PyTree,
    sizes: Integer[Array, "rows strata"] | None,
) -> tuple[PyTree, Float[Array, "*batch groups"]]:
    """What `execute` gives, with an axis for the groups after those of the batch.

    `sizes` are those of the strata, if the rows of the batch are different surveys.
    """
    groups = request.groups
    assert groups is not None
    layout = _Layout(groups.count, request.sample.length, groups.are_domains)
    arguments = request.functional, request.raw, groups.codes, shared, sizes
    return _compiled(work, rules, layout, *arguments)
