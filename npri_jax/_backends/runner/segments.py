"""Traced groups' estimates and errors by segment sums, and how `grad` reaches them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Integer, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.common.groups.programs import RawGroups
from npri_jax._backends.jobs import Job
from npri_jax._backends.runner.work import Work
from npri_jax._base.arrays.control import partial_jvp, rowwise
from npri_jax._base.arrays.last_axis import segment_sum
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.target import Target, compiling_for, for_each_platform
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.rules import Rules

OfGroups: TypeAlias = Callable[[Functional, Sample, Array], Array]
"""From a functional, a raw sample and its rows' codes to each group's figure."""
_Arguments: TypeAlias = tuple[Functional, Sample, Array]


def _is_on_both_targets(job: Job[..., Any], *arguments: Any) -> bool:
    """The target is not chosen yet, so both of XLA's must have a program."""
    targets = Target.CPU, Target.ACCELERATOR
    return all(job.find(target, *arguments) for target in targets)


def _for_each_row(function: Callable[[Sample], PyTree], raw: Sample) -> PyTree:
    """The programs take one vector, which `vmap` repeats over any axes of a batch."""
    leaves, structure = jax.tree.flatten(raw)

    def of_row(*own: Array) -> PyTree:
        return function(jax.tree.unflatten(structure, own))

    with numpy_rules():
        return for_each_platform(lambda: rowwise(of_row, *leaves))


def _results(
    rules: Rules,
    count: int,
    with_slopes: bool,
    functional: Functional,
    raw: Sample,
    codes: Integer[Array, " n"],
) -> tuple[Float[Array, "*batch groups"], Float[Array, "*batch n"] | None]:
    """The estimates and, if they are wanted, their slopes in the values."""

    def of_row(row: Sample) -> tuple[Array, Array | None]:
        program = shortcuts.TRACED_GROUPS.find(row.target, functional, row)
        assert program is not None
        found = program(RawGroups(row, codes, count, rules))
        return found.values, found.slopes() if with_slopes else None

    return _for_each_row(of_row, raw)


def _moves_values_alone(tangents: _Arguments) -> bool:
    on_functional, on_raw, _ = tangents
    others = on_functional, on_raw.counts, on_raw.weights
    is_still = (isinstance(a, SymbolicZero) for a in jax.tree.leaves(others))
    return all(is_still) and not isinstance(on_raw.x, SymbolicZero)


def _estimates(rules: Rules, count: int, plainly: OfGroups) -> OfGroups:
    """The slopes in the values are the shortcut's.

    Those in weights and parameters are rare, and are left to JAX and to the way that
    gives the estimates `plainly`.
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


def _errors(rules: Rules, count: int, jackknife: bool, plainly: OfGroups) -> OfGroups:
    """Every derivative is left to JAX and to the way that gives them `plainly`."""

    @jax.custom_jvp
    def errors(
        functional: Functional, raw: Sample, codes: Integer[Array, " n"]
    ) -> Float[Array, "*batch groups"]:
        def of_row(row: Sample) -> Float[Array, " groups"]:
            job = shortcuts.TRACED_GROUP_ERRORS
            program = job.find(row.target, functional, row, rules, jackknife)
            assert program is not None
            return program(RawGroups(row, codes, count, rules))

        return _for_each_row(of_row, raw)

    errors.defjvp(functools.partial(partial_jvp, plainly), symbolic_zeros=True)
    return errors


def by_segment(
    work: Work,
    rules: Rules,
    count: int,
    functional: Functional,
    raw: Sample,
    plainly: OfGroups,
) -> OfGroups | None:
    """What does this work as `plainly` does, or None if no shortcut does."""
    if work.is_estimate:
        is_served = _is_on_both_targets(shortcuts.TRACED_GROUPS, functional, raw)
        return _estimates(rules, count, plainly) if is_served else None
    if work.plain_error not in ("delta", "jackknife"):
        return None
    jackknife = work.plain_error == "jackknife"
    arguments = functional, raw, rules, jackknife
    is_served = _is_on_both_targets(shortcuts.TRACED_GROUP_ERRORS, *arguments)
    return _errors(rules, count, jackknife, plainly) if is_served else None
