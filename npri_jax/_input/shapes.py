"""Data, counts and weights brought to one shape, with the observations last."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Integer, Shaped

from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.samples.sample import Sample
from npri_jax._input import checks
from npri_jax._input.rules import Rules
from npri_jax._input.screening import is_no_count

MAX_EXPANSION = 50_000_000
"""The most observations that counts are written out to, where a method needs that."""


def _broadcasts(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    try:
        np.broadcast_shapes(first, second)
    except ValueError:
        return False
    return True


def _fitted_to_data(
    name: str, values: Shaped[Array, "..."], x: Shaped[Array, "..."], axis: int
) -> Shaped[Array, "..."]:
    """Counts, weights or a domain, with the observations last. `x` is as given."""
    n = x.shape[axis]
    batch = tuple(np.delete(x.shape, axis))
    has_every_axis = values.ndim == x.ndim
    moved = namespace(values).moveaxis(values, axis, -1) if has_every_axis else values
    # Otherwise its observations must come last, which is in doubt if the data's do not.
    is_clear = has_every_axis or values.ndim == 1 or axis % x.ndim == x.ndim - 1
    fits = moved.shape[-1:] == (n,) and _broadcasts(moved.shape[:-1], batch)
    if not (is_clear and fits):
        raise InputError(
            f"{name} has shape {values.shape}, but the data have shape {x.shape}: "
            f"give one value for each of the {n:,} observations, or an array of the "
            "data's shape."
        )
    return moved


def raw_sample(
    name: str,
    x: Shaped[Array, "..."],
    extras: dict[str, Shaped[Array, "..."]],
    axis: int | None,
    rules: Rules,
) -> tuple[Sample, Bool[Array, "... length"] | None, int]:
    """The sample, its domain, and its axis counted from the end.

    `extras` has any counts, weights and domain under those names; the rest are
    covariates. Each stays a vector, or else gets the shape of the whole batch.
    """
    if axis is None:
        extras = {
            role: values.reshape(-1) if values.shape == x.shape else values
            for role, values in extras.items()
        }
        x = x.reshape(-1)
        axis = -1
    if x.ndim == 0:
        advice = " Pass an array or list of observations."
        raise InputError(checks.too_few(name, 1, rules) + advice)
    checks.check_axis(name, x.shape, axis)
    checks.check_length(name, x.shape, axis, rules, counted="counts" in extras)

    extras = {role: _fitted_to_data(role, a, x, axis) for role, a in extras.items()}
    from_the_end = axis % x.ndim - x.ndim
    if from_the_end != -1:
        x = namespace(x).moveaxis(x, axis, -1)
    shape = np.broadcast_shapes(x.shape, *(a.shape for a in extras.values()))

    def full(a: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        return a if a.shape == shape else namespace(a).broadcast_to(a, shape)

    extras = {role: a if a.ndim == 1 else full(a) for role, a in extras.items()}
    counts = extras.pop("counts", None)
    weights = extras.pop("weights", None)
    domain = extras.pop("domain", None)
    raw = Sample(
        full(x), counts, weights, repeats=counts is not None, covariates=extras
    )
    return raw, domain, from_the_end


def repeated(
    raw: Sample, limit: int, need: str | None
) -> tuple[Sample, Integer[Array, " n"]] | None:
    """The data repeated by their counts, if those allow it, and where each came from.

    `need` names what cannot do without.
    """
    counts = raw.counts
    assert counts is not None
    if not is_traced(counts) and counts.ndim == 1:
        known = np.asarray(counts, np.float64)
        with np.errstate(invalid="ignore"):
            is_unusable = np.isnan(known) | (known < 0) | is_no_count(known)
        times = np.where(is_unusable, 1, known)
        if times.sum() <= limit:
            positions = np.repeat(np.arange(raw.length), times.astype(np.int64))
            uncounted = dataclasses.replace(raw, counts=None, repeats=False)
            each = jax.tree.map(lambda a: a[..., positions], uncounted)
            if is_unusable.any():
                # Such a row stays, once, and its value takes over the fault: NaN for a
                # missing count, and infinity for a wrong one.
                x = each.x
                faults = np.where(np.isnan(known), np.nan, np.inf)[positions]
                with numpy_rules():
                    x = namespace(x).where(is_unusable[positions], faults, x)
                each = dataclasses.replace(each, x=x)
            return each, positions
    if need is not None:
        raise InputError(
            f"{need} repeats each value by its count, so counts must be one concrete "
            f"vector with a total of at most {limit:,}."
        )
    return None
