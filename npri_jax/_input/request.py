"""The arguments that every sample verb shares."""

import dataclasses
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._errors import InputError
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, arrays_of, functional_of
from npri_jax._input import checks
from npri_jax._input.checks import NanPolicy, Rules
from npri_jax._input.clean import Cleaned, clean_host, rescaled
from npri_jax._input.convert import Output, is_local, plain_array, real_array
from npri_jax._input.design import Design, check_design, label_array, read_design
from npri_jax._input.labels import aligned, warn_of_rows
from npri_jax._numerics.backend import Array, host_scope, is_traced, namespace, on_host
from npri_jax._numerics.parameters import one_of, whole_number, working_type
from npri_jax._samples.sample import Sample

_MAX_EXPANSION = 50_000_000


class Request(NamedTuple):
    """A checked call."""

    name: str
    label: str
    """What is estimated, for messages."""
    functional: Any
    """The index's `Functional`, or None for a verb that takes no index."""
    raw: Sample
    """Observations along the last axis. Counts and weights are vectors, or have the shape of `x`."""
    axis: int
    rules: Rules
    output: Output
    design: Design | None
    sample: Sample
    """Cleaned, for input that is computed on the host; otherwise `raw`."""
    valid: Array
    scale: Array
    """What the rows of `sample` were divided by."""


def _observations_last(name: str, values: Array, x: Array, axis: int) -> Array:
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
        raise InputError(
            f"{name} has shape {values.shape}, but the data have shape {x.shape}: give one value for "
            f"each of the {n:,} observations, or an array of the data's shape."
        ) from None
    return moved


def _raw_sample(name: str, x: Array, extras: list[Array | None], axis: int | None, rules: Rules) -> tuple[Sample, int]:
    if axis is None:
        extras = [extra.reshape(-1) if extra is not None and extra.shape == x.shape else extra for extra in extras]
        x, axis = x.reshape(-1), -1
    if x.ndim == 0:
        raise InputError(checks.too_few(name, 1, rules) + " Pass an array or list of observations.")
    if whole_number("axis", axis, -x.ndim) >= x.ndim:
        raise InputError(f"axis={axis} is out of range for {name} of shape {x.shape}.")
    checks.check_length(name, x.shape, axis, rules, counted=extras[0] is not None)
    counts, weights = (
        None if extra is None else _observations_last(label, extra, x, axis)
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
            positions = np.repeat(np.arange(raw.length), times.astype(np.int64))
            x = raw.x[..., positions]
            weights, *labels = (a if a is None else a[..., positions] for a in (raw.weights, *labels))
            if np.isnan(known).any():
                x = namespace(x).where(np.isnan(known)[positions], np.nan, x)
            return Sample(x, None, weights, raw.unbiased), labels
    if need is not None:
        raise InputError(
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


def _for_index(rules: Rules, functional: Functional, label: str) -> Rules:
    refuses = not is_traced(functional.takes_zeros) and not functional.takes_zeros
    advice = f"{label} is undefined at zero: leave those out, or use an index that takes zeros, such as theil or gini."
    zeros = rules.zeros or advice * refuses
    return rules._replace(minimum=rules.minimum + functional.least_n, purpose=rules.purpose + label, zeros=zeros)


def read(
    index: Index | None,
    x: Any,
    rules: Rules,
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    clusters: Any = None,
    strata: Any = None,
    *,
    name: str = "x",
    key: Array | None = None,
    repeat_below: int = 0,
    repeat_for: str | None = None,
    output: Output | None = None,
) -> Request:
    """Convert and check a sample.

    Counts are turned into repeated data if `repeat_below` is set and they total at most that or average at
    most ten; they must be if `repeat_for` names a reason.
    """
    rules = rules._replace(nan_policy=one_of("nan_policy", nan_policy, get_args(NanPolicy)))
    if not isinstance(unbiased, bool | np.bool_):
        raise TypeError(f"unbiased must be True or False, not {unbiased!r}.")
    warn_of_rows(name, x, axis)
    counts, weights, clusters, strata = aligned(
        x, axis, counts=counts, weights=weights, clusters=clusters, strata=strata
    )
    data = real_array(name, x)
    extras = [None if a is None else real_array(label, a) for label, a in (("counts", counts), ("weights", weights))]
    labels = [None if a is None else plain_array(a) for a in (clusters, strata)]
    output = output or Output.of([x], (data, extras, arrays_of(index)), (key, labels))
    label, functional = "the gamma fit", None
    if index is not None:
        label, functional = str(index), functional_of(index, None if output.on_host else output.dtype)
        rules = _for_index(rules, functional, label)
    if all(map(is_local, jax.tree.leaves((data, extras)))):
        data, extras = _to_host((data, extras))
    raw, last = _raw_sample(name, data, extras, axis, rules)
    raw = dataclasses.replace(raw, unbiased=bool(unbiased))
    labels = [label_array("clusters", labels[0], raw.length), label_array("strata", labels[1], raw.length)]
    if strata is not None and clusters is None:
        repeat_for = repeat_for or "A stratified design without clusters"

    def clean(raw: Sample) -> Cleaned:
        with host_scope():
            if on_host(raw):
                return clean_host(name, raw, last, rules)
            for role, values in zip((name, "counts", "weights"), (data, *extras), strict=True):
                if values is not None and is_local(values):
                    # A NaN may be padding, which traced counts or weights would show.
                    checks.check_values(role, np.asarray(values, np.float64), -1, rules, not on_host(extras))
        return raw, np.ones((), bool), np.ones(())

    sample, valid, scale = clean(raw)
    if raw.counts is not None and (repeat_below or repeat_for):
        limit = _MAX_EXPANSION if repeat_for else max(repeat_below, 10 * raw.length)
        raw, labels = _repeat_by_counts(raw, labels, limit, repeat_for)
        sample, valid, scale = clean(raw) if raw.counts is None else (sample, valid, scale)
    design = read_design(labels[0], labels[1], raw.length)
    if design is not None and on_host(design):
        check_design(design, sample.counts > 0 if on_host(raw) and sample.counts is not None else None, labels[1])
    if not output.on_host:
        values, scale = rescaled(raw.x) if on_host(raw.x) else (raw.x, np.ones(()))
        raw, dtype = dataclasses.replace(raw, x=values, repeats=raw.counts is not None), working_type(output.dtype)
        with np.errstate(over="ignore"):
            raw, scale = jax.tree.map(lambda a: a.astype(dtype), (raw, scale))
        sample = raw
    return Request(name, label, functional, raw, last, rules, output, design, sample, valid, scale)
