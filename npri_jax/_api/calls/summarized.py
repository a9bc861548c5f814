"""A verb on a `Summary`, which is the same verb on the points that stand for it."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float

from npri_jax._api.calls.call import Verb
from npri_jax._base.arrays.library import Array, is_traced, on_host
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError, warn
from npri_jax._base.options import (
    SUMMARY,
    TUPLE_SUM,
    method_option,
    require_compatible,
)
from npri_jax._core.protocol.functional import with_debts
from npri_jax._indices.base import Index, functional_to_inspect
from npri_jax._inference.recipe import Alternative
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._inference.summaries.accuracy import (
    NAME,
    accuracy_of,
    affordable_bins,
    quantiles_read_by,
    refuse_zeros,
    widened_limits,
)
from npri_jax._inference.summaries.points import points_of
from npri_jax._inference.summaries.summary import (
    Summary,
    bins_of,
    has_debts,
    has_nan,
    host_bins,
)
from npri_jax._input.arguments import Given, check_keywords
from npri_jax._input.convert import Output
from npri_jax._input.estimand import read_index

_TO_SUMMARIZE = "Give them to summarize."
_EACH_APART = "Summarize the rows of each apart."
_WAYS_OUT = {
    "weights": _TO_SUMMARIZE,
    "counts": _TO_SUMMARIZE,
    "design": "Give its weights to summarize, or use the raw data.",
    "domain": "Summarize the rows of the domain alone.",
    "groups": _EACH_APART,
    "n_groups": _EACH_APART,
}
"""For the arguments that describe rows. Clusters, strata and ranks are in the table of
options, since the command has them too."""


def _refuse_what_needs_rows(verb: Verb, index: Index, given: Given) -> None:
    check_keywords(given)
    for name, way_out in _WAYS_OUT.items():
        if getattr(given, name) is not None:
            raise InputError(f"A summary has no rows for {name} to describe. {way_out}")
    if functional_to_inspect(index).needs.covariates:
        raise InputError(
            f"{index} needs a second variable, and a summary keeps only the values. "
            "Use the raw data."
        )
    chosen = {SUMMARY: "A summary"} | given.options()
    if verb.use.method is not None:
        chosen[method_option(verb.use.method)] = f"method={verb.use.method!r}"
        if functional_to_inspect(index).facts.effects_mislead:
            raise InputError(
                f"{index} reads a quantile or a threshold, so only a bootstrap gives "
                "its error, and a summary cannot be resampled. Use the raw data, or a "
                "QuantileRatio."
            )
    require_compatible(chosen)


def _require_its_values(
    verb: Verb, index: Index, summary: Summary, given: Given
) -> None:
    """The usual checks would speak of the points."""
    if has_debts(summary) and with_debts(functional_to_inspect(index)) is None:
        raise InputError(
            f"The summary holds negative values, for which {index} has no meaning. "
            "Leave them out before you summarize, or use a Gini, a share, hoover or cv."
        )
    bins = bins_of(summary)
    if is_traced(bins, index) or given.on_invalid == "nan" or has_nan(summary):
        return
    _, rules = read_index(index, verb.rules, given, verb.use, Output())
    if rules.zeros:
        refuse_zeros(bins, rules.zeros)


def as_points(
    verb: Verb, index: Index, summary: Summary, given: Given
) -> tuple[Verb, Float[Array, " points"], Given]:
    """The verb, the values and the other arguments of the same call on the points."""
    _refuse_what_needs_rows(verb, index, given)
    _require_its_values(verb, index, summary, given)
    quantiles = quantiles_read_by(index)
    bins = host_bins(summary) if quantiles else bins_of(summary)
    if TUPLE_SUM not in (verb.use.options or {}):
        bins, remark = affordable_bins(index, bins)
        if remark:
            warn(remark)
    with numpy_rules():
        x, counts, weights = points_of(bins, quantiles)
    given = given._replace(
        counts=counts,
        weights=weights,
        allow_negative=given.allow_negative or has_debts(summary),
    )
    if has_nan(summary):
        x = np.nan * x
        given = given._replace(on_invalid="nan")
    return verb._replace(name=NAME), x, given


def allowing_for_bins(
    index: Index,
    summary: Summary,
    given: Given,
    interval: ConfidenceInterval,
    method: str,
    side: Alternative,
) -> ConfidenceInterval:
    """The interval from a summary's points, widened by the error of its bins."""
    estimate = interval.estimate
    if has_nan(summary) or (on_host(estimate) and np.isnan(estimate)):
        return interval
    bins, _ = affordable_bins(index, bins_of(summary))
    estimator = given.estimator if given.unbiased else "plug-in"
    accuracy = accuracy_of(index, bins, estimate, estimator, method)
    is_signed = given.allow_negative or has_debts(summary)
    low, high = widened_limits(index, is_signed, interval, accuracy, side)
    return dataclasses.replace(interval, low=low, high=high)
