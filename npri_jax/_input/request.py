"""The arguments that every sample verb shares."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._input import checks
from npri_jax._input.checks import Rules
from npri_jax._input.clean import Cleaned, clean_host, rescaled
from npri_jax._input.convert import Output, is_local, real_array
from npri_jax._input.design import Design, check_design, label_array, read_design
from npri_jax._numerics.backend import Array, host_scope, is_traced, namespace, on_host
from npri_jax._numerics.parameters import one_of, whole_number, working_type
from npri_jax._sums.sample import Sample

_MAX_EXPANSION = 50_000_000


@dataclasses.dataclass(frozen=True)
class Request:
    name: str
    raw: Sample
    """Observations along the last axis. Counts and weights are vectors, or have the shape of `x`."""
    axis: int
    rules: Rules
    output: Output
    design: Design | None
    cleaned: Cleaned | None
    """Set for input that is computed on the host."""
    scale: Array = 1.0
    """What NumPy data were divided by before they were narrowed to a JAX type."""

    @property
    def sample(self) -> Sample:
        return self.raw if self.cleaned is None else self.cleaned.sample


def _aligned(name: str, values: Array, x: Array, axis: int) -> Array:
    """Counts or weights, with the observations last. `x` is as the user shaped it."""
    n = x.shape[axis]
    if values.ndim == x.ndim:
        moved = namespace(values).moveaxis(values, axis, -1)
    else:
        moved = values if values.ndim == 1 or axis % x.ndim == x.ndim - 1 else np.empty(())
    try:
        if moved.shape[-1:] != (n,):
            raise ValueError
        np.broadcast_shapes(moved.shape[:-1], tuple(np.delete(x.shape, axis)))
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but the data have shape {x.shape}: give one value for "
            f"each of the {n:,} observations, or an array of the data's shape."
        ) from None
    return moved


def _raw_sample(name: str, x: Array, extras: list[Array | None], axis: int | None, rules: Rules) -> tuple[Sample, int]:
    if axis is None:
        extras = [extra.reshape(-1) if extra is not None and extra.shape == x.shape else extra for extra in extras]
        x, axis = x.reshape(-1), -1
    if x.ndim == 0:
        raise ValueError(checks.too_few(name, 1, rules) + " Pass an array or list of observations.")
    if whole_number("axis", axis, -x.ndim) >= x.ndim:
        raise ValueError(f"axis={axis} is out of range for {name} of shape {x.shape}.")
    checks.check_length(name, x.shape, axis, rules, counted=extras[0] is not None)
    counts, weights = (
        None if extra is None else _aligned(label, extra, x, axis)
        for label, extra in zip(("counts", "weights"), extras, strict=True)
    )
    x = x if axis % x.ndim == x.ndim - 1 else namespace(x).moveaxis(x, axis, -1)
    shape = np.broadcast_shapes(*(a.shape for a in (x, counts, weights) if a is not None))

    def full(a: Array) -> Array:
        return a if a.shape == shape else namespace(a).broadcast_to(a, shape)

    counts, weights = (a if a is None or a.ndim == 1 else full(a) for a in (counts, weights))
    return Sample(full(x), counts, weights), axis - x.ndim if axis >= 0 else axis


def _repeat_by_counts(
    raw: Sample, labels: list[Array | None], limit: int, need: str | None
) -> tuple[Sample, list[Array | None]]:
    """The repeated data, if the counts allow it. `need` names what cannot do without."""
    counts = raw.counts
    assert counts is not None
    if not is_traced(counts) and counts.ndim == 1:
        known = np.asarray(counts, np.float64)
        times = np.where(np.isnan(known), 1, known)
        if times.sum() <= limit:
            positions = np.repeat(np.arange(raw.n), times.astype(np.int64))
            x, weights, *labels = (a if a is None else a[..., positions] for a in (raw.x, raw.weights, *labels))
            if np.isnan(known).any():
                x = namespace(x).where(np.isnan(known)[positions], np.nan, x)
            return Sample(x, None, weights, raw.unbiased), labels
    if need is not None:
        raise ValueError(
            f"{need} repeats each value by its count, so counts must be one concrete vector with a total of "
            f"at most {limit:,}."
        )
    return raw, labels


def _to_host(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a, np.float64), arrays)


def raise_for(request: Request) -> None:
    """Explain why input that lives on other devices was found invalid there."""
    with host_scope():
        clean_host(request.name, _to_host(request.raw), request.axis, request.rules)


def read(
    x: Any,
    rules: Rules,
    *,
    name: str = "x",
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    unbiased: bool = True,
    nan_policy: str = "raise",
    parameters: PyTree = (),
    context: PyTree = (),
    repeat_below: int = 0,
    repeat_for: str | None = None,
    output: Output | None = None,
) -> Request:
    """Convert and check a sample.

    `parameters` and `context` are the call's other arguments, as in `Output.of`. Counts are turned into
    repeated data if `repeat_below` is set and they total at most that or average at most ten; they must be
    if `repeat_for` names a reason.
    """
    rules = rules._replace(nan_policy=one_of("nan_policy", nan_policy, ("raise", "omit", "propagate")))
    if not isinstance(unbiased, bool | np.bool_):
        raise TypeError(f"unbiased must be True or False, not {unbiased!r}.")
    data = real_array(name, x)
    extras = [None if a is None else real_array(label, a) for label, a in (("counts", counts), ("weights", weights))]
    arrays = data, extras, parameters
    if all(map(is_local, jax.tree.leaves((data, extras)))):
        data, extras = _to_host((data, extras))
    raw, last = _raw_sample(name, data, extras, axis, rules)
    raw = dataclasses.replace(raw, unbiased=bool(unbiased))
    labels = [label_array("clusters", clusters, raw.n), label_array("strata", strata, raw.n)]
    output = output or Output.of([x], arrays, (context, labels))
    if strata is not None and clusters is None:
        repeat_for = repeat_for or "A stratified design without clusters"

    cleaned = None
    with host_scope():
        if on_host(raw):
            cleaned = clean_host(name, raw, last, rules)
        else:
            for label, values in zip((name, "counts", "weights"), (data, *extras), strict=True):
                if values is not None and is_local(values):
                    checks.check_values(label, np.asarray(values, np.float64), -1, rules)
    if raw.counts is not None and (repeat_below or repeat_for):
        limit = _MAX_EXPANSION if repeat_for else max(repeat_below, 10 * raw.n)
        raw, labels = _repeat_by_counts(raw, labels, limit, repeat_for)
        if cleaned is not None and raw.counts is None:
            with host_scope():
                cleaned = clean_host(name, raw, last, rules)
    design = read_design(labels[0], labels[1], raw.n)
    if design is not None and on_host(design):
        present = None if cleaned is None or cleaned.sample.counts is None else cleaned.sample.counts > 0
        check_design(design, present, labels[1])
    if output.on_host:
        return Request(name, raw, last, rules, output, design, cleaned)

    scale = np.ones(())
    if on_host(raw.x):
        values, scale = rescaled(raw.x)
        raw = dataclasses.replace(raw, x=values)
    dtype = working_type(output.dtype)
    with np.errstate(over="ignore"):
        raw, scale = jax.tree.map(lambda a: a.astype(dtype), (raw, scale))
    return Request(name, raw, last, rules, output, design, None, scale)
