"""The difference in an index between two samples."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, arrays_of, require_index
from npri_jax._input.checks import NanPolicy
from npri_jax._input.convert import Output, plain_array, real_array
from npri_jax._input.design import Design
from npri_jax._input.labels import aligned, warn_of_rows
from npri_jax._input.request import read
from npri_jax._numerics.backend import Array, host_scope, namespace, numpy_rules
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.parameters import LAST_AXIS, Data
from npri_jax._numerics.special import t_quantile, t_tail
from npri_jax._samples.sample import Sample
from npri_jax._verbs.effects import Spread, effects_in_place, spread
from npri_jax._verbs.intervals import tail_probability
from npri_jax._verbs.results import Comparison
from npri_jax._verbs.variance import ERROR_RULES, ErrorMethod, estimate_and_spread, execute_effects, is_jackknife


def _effects(functional: Functional, sample: Sample, design: Design | None, jackknife: bool) -> tuple[Array, ...]:
    counts = namespace(sample.x).ones_like(sample.x) if sample.float_counts is None else sample.float_counts
    return *effects_in_place(functional, sample, jackknife), counts


def _paired(first: Any, second: Any, design: Design | None) -> tuple[Array, Spread]:
    effects = first[1] - second[1]
    return first[0] - second[0], spread(effects, Sample(effects, first[2], repeats=True), design)


def _independent(first: tuple[Array, Spread], second: tuple[Array, Spread]) -> tuple[Array, Spread]:
    a, b = first[1], second[1]
    variance = a.variance + b.variance
    part = a.variance / or_one(variance)
    return first[0] - second[0], Spread(variance, 1 / (part**2 / a.df + (1 - part) ** 2 / b.df))  # Welch


def _conclude(first: Any, second: Any, design: Design | None, paired: bool, tail: float) -> Comparison:
    with numpy_rules():
        difference, variation = _paired(first, second, design) if paired else _independent(first, second)
        xp, error = namespace(difference), variation.standard_error
        # Samples that differ only in scale differ here by rounding, and so does their error.
        rounding = 8 * float(np.finfo(error.dtype).eps) * (abs(first[0]) + abs(second[0]))
        pvalue = xp.where(error == 0, 0, 2 * t_tail(xp.abs(difference) / or_one(error), variation.df))
        pvalue = xp.where(abs(difference) <= rounding, 1, pvalue) + 0 * error
        half = t_quantile(tail, variation.df) * error
        return Comparison(difference, difference - half, difference + half, error, pvalue)


_compiled_conclude = jax.jit(_conclude, static_argnums=(3, 4))


def _pair(name: str, value: Any) -> Sequence[Any]:
    if value is None:
        return None, None
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    if not is_pair or any(np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in value):
        raise InputError(f"For independent samples, {name} must be a pair: (x's, y's). Either may be None.")
    return value


def _as_arrays(names: Iterable[str], values: list[Any]) -> dict[str, Any]:
    return {name: None if value is None else plain_array(value) for name, value in zip(names, values, strict=True)}


def _omit_pairs(x: Array, y: Array) -> list[Array]:
    """Leave out both members of a pair where either is missing."""
    xp = namespace(x, y)
    missing = (x != x) | (y != y)
    return [xp.where(missing, np.nan, values) for values in (x, y)]


def compare(
    index: Index,
    x: Data,
    y: Data,
    *,
    paired: bool = False,
    confidence_level: float = 0.95,
    method: ErrorMethod = "jackknife",
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
) -> Comparison:
    """The index of `x` minus that of `y`, with a t interval and a two-sided test.

    Args:
        paired: Whether x[i] and y[i] belong to one unit, as incomes before and after tax do. Independent
            samples use Welch's degrees of freedom.
        method: "jackknife" or "delta", as in `standard_error`.
        counts: If paired, one array for both samples; otherwise a pair, (those of x, those of y).
            So too `weights`, `clusters` and `strata`.

    Other arguments are as in `estimate`. If paired, "omit" leaves out both members of a pair.

    >>> before = np.array([10.0, 20, 30, 50, 90, 200])
    >>> result = npri.compare(npri.Gini(), before, 0.7 * before + 20, paired=True)
    >>> float(result.difference.round(3)), bool(result.pvalue < 0.05)
    (0.177, True)
    """
    index, tail, jackknife = require_index(index), tail_probability(confidence_level), is_jackknife(method)
    given = {"counts": counts, "weights": weights, "clusters": clusters, "strata": strata}
    if paired:
        y, *shared = aligned(x, axis, y=y, **given)
        extras = [_as_arrays(given, shared)] * 2
    else:
        own = [{name: _pair(name, value)[i] for name, value in given.items()} for i in (0, 1)]
        extras = [_as_arrays(given, aligned(sample, axis, **own[i])) for i, sample in enumerate((x, y))]
    warn_of_rows("x", x, axis)
    warn_of_rows("y", y, axis)
    data = [real_array("x", x), real_array("y", y)]
    masses, labels = ([[one[name] for name in names] for one in extras] for names in (list(given)[:2], list(given)[2:]))
    output = Output.of([x, y], (data, masses, arrays_of(index)), labels)
    if paired and data[0].shape != data[1].shape:
        raise InputError(f"Paired samples must have one shape; x has {data[0].shape} and y has {data[1].shape}.")
    if paired and nan_policy == "omit":
        data = _omit_pairs(*(map(np.asarray, data) if output.on_host else data))
    common: dict[str, Any] = {"unbiased": unbiased, "nan_policy": nan_policy, "output": output}
    requests = [read(index, data[i], ERROR_RULES, axis, name="xy"[i], **(extras[i] | common)) for i in (0, 1)]
    batches = [request.raw.x.shape[:-1] for request in requests]
    if any(a != b and 1 not in (a, b) for a, b in zip(*(reversed(batch) for batch in batches), strict=False)):
        raise InputError(f"The batches of x and y must broadcast; they have shapes {batches[0]} and {batches[1]}.")
    first, second = (execute_effects(_effects if paired else estimate_and_spread, one, jackknife) for one in requests)
    design = requests[0].design if paired else None
    if not output.on_host:
        return output.restore(_compiled_conclude(first, second, design, bool(paired), tail))
    with host_scope():
        result = _conclude(first, second, design, paired, tail)
    return output.restore(result)
