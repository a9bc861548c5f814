"""`lorenz`."""

from __future__ import annotations

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Shaped

from npri_jax._api.calls.batches import evaluate
from npri_jax._api.calls.call import Verb
from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._api.variance import ERROR_RULES, several_figures
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import LAST_AXIS, Data, as_floats
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._indices.lorenz.points import Curve
from npri_jax._inference.results import CurvePoints, method_code
from npri_jax._inference.summaries.summary import Summary
from npri_jax._inference.ways import ErrorMethod, is_jackknife
from npri_jax._input.arguments import Given
from npri_jax._input.checks import refuse_values
from npri_jax._input.convert import real_array
from npri_jax._input.request import Request
from npri_jax._input.rules import NanPolicy, OnInvalid, Use
from npri_jax._input.surveys import Design, ReplicateDesign


def _read_fractions(p: Data) -> Shaped[Array, "..."]:
    """One number, or a vector. Traced ones are checked where they are used."""
    fractions = as_floats("p", p) if is_traced(p) else real_array("p", p)
    if fractions.ndim > 1 or not fractions.size:
        raise InputError(
            "p must be one fraction of the population or a vector of them, not of "
            f"shape {fractions.shape}."
        )
    if not is_traced(fractions):
        known = np.atleast_1d(fractions)
        advice = "Give fractions from 0 to 1, such as 0.9 for the poorest 90%."
        refuse_values("p", ~((known >= 0) & (known <= 1)), "unusable", advice)
    return fractions


def _points(jackknife: bool, generalized: bool, request: Request) -> CurvePoints:
    found, scale, way = several_figures(request, jackknife)
    if generalized:
        # The runner has scaled each sample, and this curve is in the values' unit.
        with numpy_rules():
            found = jax.tree.map(lambda heights: heights * scale[..., None], found)
    code = method_code(way, found.estimate[..., 0])
    return CurvePoints(found.estimate, found.standard_error, code)


@takes_foreign_arrays
def lorenz(
    x: Data | Summary,
    p: Data,
    generalized: bool = False,
    rank_by: Data | None = None,
    *,
    method: ErrorMethod = "jackknife",
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    groups: Data | None = None,
    n_groups: int | None = None,
    allow_negative: bool = False,
) -> CurvePoints:
    """The share of the total that the poorest fraction p of the population holds.

    The curve is linear between the points of the weighted sample, so each point and its
    error are those of `Share(0, p)`. One sort serves them all.

    Other arguments are as in `standard_error`.

    Args:
        x: The observations, or their `Summary`.
        p: A fraction from 0 to 1, or a vector of them.
        generalized: Whether to multiply the curve by the mean, so that it is in the
            unit of `x`.
        rank_by: A number for each observation, by which the population is ranked in
            place of `x`. That gives the concentration curve, which is straight across
            equal ranks. Its errors are by Woodruff's linearization, since the jackknife
            is not consistent for it.

    Returns:
        The `estimate`, the `standard_error` and the `method`. The last axis of the
        first two is that of a vector `p`, and follows those of a batch and of `groups`.

    Examples:
        >>> import npri_jax as npri
        >>> npri.lorenz([1, 2, 3, 10], [0.25, 0.5, 1]).estimate
        array([0.0625, 0.1875, 1.    ])

    References:
        Lorenz (1905), *Publications of the American Statistical Association* 9.

        Shorrocks (1983), *Economica* 50, for the generalized curve.
    """
    jackknife = is_jackknife(method)
    if not isinstance(generalized, bool | np.bool_):
        raise TypeError(f"generalized must be True or False, not {generalized!r}.")
    fractions = _read_fractions(p)
    curve = Curve(fractions.reshape(-1), bool(generalized), rank_by is not None)
    given = Given(
        axis=axis,
        counts=counts,
        weights=weights,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        design=design,
        domain=domain,
        groups=groups,
        n_groups=n_groups,
        allow_negative=allow_negative,
        clusters=clusters,
        strata=strata,
        rank_by=rank_by,
    )
    use = Use(method=method, with_design=True)
    run = functools.partial(_points, jackknife, curve.generalized)
    points = evaluate(Verb(ERROR_RULES, use, run), curve, x, given)
    if fractions.ndim:
        return points
    # The empty index turns a NumPy array with no axes into a number.
    return dataclasses.replace(
        points,
        estimate=points.estimate[..., 0][()],
        standard_error=points.standard_error[..., 0][()],
    )
