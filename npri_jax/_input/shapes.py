"""Data, counts and weights brought to one shape, with the observations last."""

import numpy as np

from npri_jax._errors import InputError
from npri_jax._input import checks
from npri_jax._input.checks import Rules
from npri_jax._numerics.backend import Array, is_traced, namespace
from npri_jax._numerics.parameters import whole_number
from npri_jax._samples.sample import Sample

MAX_EXPANSION = 50_000_000


def _observations_last(name: str, values: Array, x: Array, axis: int) -> Array:
    """Counts, weights or a domain, with the observations last. `x` is as the user
    shaped it."""
    n = x.shape[axis]
    if values.ndim == x.ndim:
        moved = namespace(values).moveaxis(values, axis, -1)
    else:
        moved = (
            values if values.ndim == 1 or axis % x.ndim == x.ndim - 1 else np.empty(())
        )
    try:
        if moved.shape[-1:] != (n,):
            raise ValueError
        np.broadcast_shapes(moved.shape[:-1], tuple(np.delete(x.shape, axis)))
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, but the data have shape {x.shape}: "
            f"give one value for each of the {n:,} observations, or an array of the "
            "data's shape."
        ) from None
    return moved


def raw_sample(
    name: str, x: Array, extras: list[Array | None], axis: int | None, rules: Rules
) -> tuple[Sample, Array | None, int]:
    """From the counts, weights and domain in `extras`: the sample, the domain, and the
    axis counted from the end."""
    if axis is None:
        extras = [
            extra.reshape(-1) if extra is not None and extra.shape == x.shape else extra
            for extra in extras
        ]
        x, axis = x.reshape(-1), -1
    if x.ndim == 0:
        raise InputError(
            checks.too_few(name, 1, rules) + " Pass an array or list of observations."
        )
    if whole_number("axis", axis, -x.ndim) >= x.ndim:
        raise InputError(f"axis={axis} is out of range for {name} of shape {x.shape}.")
    checks.check_length(name, x.shape, axis, rules, counted=extras[0] is not None)
    counts, weights, domain = (
        None if extra is None else _observations_last(label, extra, x, axis)
        for label, extra in zip(("counts", "weights", "domain"), extras, strict=True)
    )
    x = x if axis % x.ndim == x.ndim - 1 else namespace(x).moveaxis(x, axis, -1)
    shape = np.broadcast_shapes(
        *(a.shape for a in (x, counts, weights, domain) if a is not None)
    )

    def full(a: Array) -> Array:
        return a if a.shape == shape else namespace(a).broadcast_to(a, shape)

    counts, weights, domain = (
        a if a is None or a.ndim == 1 else full(a) for a in (counts, weights, domain)
    )
    return (
        Sample(full(x), counts, weights, repeats=counts is not None),
        domain,
        axis - x.ndim if axis >= 0 else axis,
    )


def repeated(raw: Sample, limit: int, need: str | None) -> tuple[Sample, Array] | None:
    """The data repeated by their counts, if those allow it, and where each came from.

    `need` names what cannot do without.
    """
    counts = raw.counts
    assert counts is not None
    if not is_traced(counts) and counts.ndim == 1:
        known = np.asarray(counts, np.float64)
        times = np.where(np.isnan(known), 1, known)
        if times.sum() <= limit:
            positions = np.repeat(np.arange(raw.length), times.astype(np.int64))
            x = raw.x[..., positions]
            if np.isnan(known).any():
                x = namespace(x).where(np.isnan(known)[positions], np.nan, x)
            return Sample(
                x,
                None,
                None if raw.weights is None else raw.weights[..., positions],
                raw.unbiased,
            ), positions
    if need is not None:
        raise InputError(
            f"{need} repeats each value by its count, so counts must be one concrete "
            f"vector with a total of at most {limit:,}."
        )
    return None
