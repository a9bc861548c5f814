"""The estimates of traced groups by segment sums, and how `grad` reaches them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Integer, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.common.groups.programs import RawGroups
from npri_jax._backends.target import Target, compiling_for, for_each_platform
from npri_jax._input.rules import Rules
from npri_jax._numerics.arrays import segment_sum
from npri_jax._numerics.backend import Array
from npri_jax._numerics.control import partial_jvp, rowwise
from npri_jax._numerics.scopes import numpy_rules
from npri_jax._protocol.functional import Functional
from npri_jax._samples.sample import Sample

OfGroups: TypeAlias = Callable[[Functional, Sample, Array], Array]
"""From a functional, a raw sample and its rows' codes to each group's estimate."""
_Arguments: TypeAlias = tuple[Functional, Sample, Array]


def has_segment_sums(functional: Functional, raw: Sample) -> bool:
    """The target is not chosen yet, so both of XLA's must have a program."""
    targets = Target.CPU, Target.ACCELERATOR
    return all(shortcuts.TRACED_GROUPS.find(one, functional, raw) for one in targets)


def _results(
    rules: Rules,
    count: int,
    with_slopes: bool,
    functional: Functional,
    raw: Sample,
    codes: Integer[Array, " n"],
) -> tuple[Float[Array, "*batch groups"], Float[Array, "*batch n"] | None]:
    """The estimates and, if they are wanted, their slopes in the values."""
    leaves, structure = jax.tree.flatten(raw)

    def of_row(*own: Array) -> tuple[Array, Array | None]:
        row = jax.tree.unflatten(structure, own)
        program = shortcuts.TRACED_GROUPS.find(row.target, functional, row)
        assert program is not None
        found = program(RawGroups(row, codes, count, rules))
        return found.values, found.slopes() if with_slopes else None

    with numpy_rules():
        return for_each_platform(lambda: rowwise(of_row, *leaves))


def _moves_values_alone(tangents: _Arguments) -> bool:
    on_functional, on_raw, _ = tangents
    others = on_functional, on_raw.counts, on_raw.weights
    is_still = (isinstance(a, SymbolicZero) for a in jax.tree.leaves(others))
    return all(is_still) and not isinstance(on_raw.x, SymbolicZero)


def by_segment(rules: Rules, count: int, plainly: OfGroups) -> OfGroups:
    """For a functional that `has_segment_sums`.

    The slopes in the values are the shortcut's. Those in weights and parameters are
    rare, and are left to JAX and to the way that gives the estimates `plainly`.
    """

    @jax.custom_jvp
    def estimates(*arguments: PyTree) -> Float[Array, "*batch groups"]:
        return _results(rules, count, False, *arguments)[0]

    @jax.custom_jvp
    def with_slopes(*arguments: PyTree) -> tuple[Array, Array | None]:
        """One program gives both, so that they share its sort or its sums."""
        return _results(rules, count, True, *arguments)

    def derivative(
        primals: _Arguments, tangents: _Arguments
    ) -> tuple[Float[Array, "*batch groups"], Float[Array, "*batch groups"]]:
        if not _moves_values_alone(tangents):
            return partial_jvp(plainly, primals, tangents)
        values, slopes = with_slopes(*primals)
        assert slopes is not None
        with numpy_rules():
            moves = slopes * tangents[1].x
            change = segment_sum(moves, primals[2], count + 1)[..., :count]
            if rules.is_lenient:
                # In reverse, this stops the NaN that the user's loss may send back.
                change = jnp.where(jnp.isnan(values), 0, change)
        return values, change

    def second_derivative(primals: _Arguments, tangents: _Arguments) -> PyTree:
        def of_plain_jax(*arguments: PyTree) -> Array | None:
            # A CPU's own programs are not written to be differentiated.
            with compiling_for(Target.ACCELERATOR):
                return _results(rules, count, True, *arguments)[1]

        def by_autodiff(
            functional: Functional, raw: Sample, codes: Integer[Array, " n"]
        ) -> Float[Array, "*batch n"]:
            def of_values(x: Float[Array, "*batch n"]) -> Array:
                return plainly(functional, dataclasses.replace(raw, x=x), codes)

            # No row is in two groups, so one backward pass serves them all.
            values, pull_back = jax.vjp(of_values, raw.x)
            return pull_back(jnp.ones_like(values))[0]

        slopes_of = of_plain_jax if _moves_values_alone(tangents) else by_autodiff
        values, change = derivative(primals, tangents)
        slopes, on_slopes = partial_jvp(slopes_of, primals, tangents)
        return (values, slopes), (change, on_slopes)

    estimates.defjvp(derivative, symbolic_zeros=True)
    with_slopes.defjvp(second_derivative, symbolic_zeros=True)
    return estimates
