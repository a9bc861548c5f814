"""An estimate from bins, and how far it may lie from that of the raw data."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._backends.runner.execute import execute
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_traced,
    namespace,
    on_host,
)
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._base.options import Estimator
from npri_jax._core.protocol.enclosures import HasEnclosure, enclosure_of
from npri_jax._core.protocol.functional import with_debts
from npri_jax._core.protocol.optional import ReadsQuantiles
from npri_jax._core.samples.bins import BINS_IN_AN_OCTAVE, KEY_BITS, Bins, coarser
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, functional_to_inspect
from npri_jax._inference.estimates import ESTIMATE
from npri_jax._inference.limits import in_range
from npri_jax._inference.recipe import Alternative
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._inference.summaries.points import points_of
from npri_jax._input.arguments import Given
from npri_jax._input.request import read
from npri_jax._input.rules import Rules

NAME = "the summary"
"""What messages call it."""
_SPARE_WORK = 64
"""Merged bins must fit this many times into the limit on a direct sum. Their sum then
takes seconds, where one at the limit takes a minute."""


def quantiles_read_by(index: Index) -> list[float]:
    """Their fractions."""
    functional = functional_to_inspect(index)
    if not isinstance(functional, ReadsQuantiles):
        return []
    if is_traced(functional):
        raise InputError("With a summary, a quantile's fraction cannot be traced.")
    return list(map(float, functional.quantile_fractions()))


def _is_feasible(index: Index, bins: Bins, times: int = 0) -> bool:
    """Whether the tuples of the points may be summed, once or so many times."""
    # A bin gives at most two points, and the check reads only how many there are.
    shape_alone = Sample(np.broadcast_to(1.0, 2 * len(bins)), repeats=True)
    try:
        functional_to_inspect(index).require_feasible(shape_alone, times)
    except InputError:
        return False
    return True


def _merging_remark(index: Index, resolution: int) -> str:
    return (
        f"{index} is summed over all tuples, so the summary's bins are merged from "
        f"{BINS_IN_AN_OCTAVE:,} to {resolution} for each doubling. Its error grows "
        "with the square of their width."
    )


def affordable_bins(index: Index, bins: Bins) -> tuple[Bins, str | None]:
    """These or, for a user's kernel that has too many tuples of them, coarser ones.

    Also gives what to tell the user if they are coarser.
    """
    if on_host(bins) and not _is_feasible(index, bins):
        for factor in (2**bits for bits in range(1, KEY_BITS + 1)):
            runs = coarser(bins, factor)
            if _is_feasible(index, runs, _SPARE_WORK):
                return runs, _merging_remark(index, BINS_IN_AN_OCTAVE // factor)
    return bins, None


def refuse_zeros(bins: Bins, reason: str) -> None:
    """The usual check would count the points, and name a position among them."""
    zeros = int(bins.counts[bins.keys == 0].sum())
    if zeros:
        values = "1 zero value" if zeros == 1 else f"{zeros:,} zero values"
        raise InputError(f"The summary has {values}. {reason}")


def estimate_from(
    index: Index, bins: Bins, estimator: Estimator | None = None
) -> Float[Array, ""]:
    """As `estimate` gives it. What is traced is not checked."""
    functional = functional_to_inspect(index)
    if on_host(bins):
        allows_debts = bool((bins.keys < 0).any())
    else:  # their signs cannot be seen
        allows_debts = with_debts(functional) is not None
    if on_host(bins, functional) and not functional.facts.takes_zeros:
        refuse_zeros(bins, f"{index} is undefined at zero.")
    with numpy_rules():
        points = points_of(bins, quantiles_read_by(index))
    given = Given(
        counts=points.counts,
        weights=points.weights,
        allow_negative=allows_debts,
        estimator=estimator,
    )
    request = read(index, points.x, Rules(0, ""), given, name=NAME)
    return execute(ESTIMATE, request)[0]


class Accuracy(NamedTuple):
    """Of an estimate from bins."""

    distance: Float[Array, ""] | float
    """From the raw data's estimate."""
    is_bound: bool
    """Whether that is the most that it can be, and not a guess."""


def accuracy_of(
    index: Index,
    bins: Bins,
    estimate: Float[Array, ""] | float,
    estimator: Estimator | None,
    method: str,
) -> Accuracy:
    """`method` is the interval's."""
    if method == "parametric":
        estimator = "gamma-mle"  # whatever was asked for, its estimate is the fit's
    functional = functional_to_inspect(index)
    is_its_own = estimator in (None, "u-statistic", "plug-in")
    can_be_seen = on_host(bins) and not is_traced(estimate, functional)
    if is_its_own and can_be_seen and isinstance(functional, HasEnclosure):
        enclosure = enclosure_of(functional, bins, unbiased=estimator != "plug-in")
        return Accuracy(enclosure.farthest_from(float(estimate)), is_bound=True)
    # How much the variation within the bins matters at all is a fair guess.
    of_means = dataclasses.replace(bins, variances=0 * bins.variances)
    change = estimate_from(index, of_means, estimator) - estimate
    return Accuracy(namespace(change).abs(change), is_bound=False)


def widened_limits(
    index: Index,
    has_debts: bool,
    interval: ConfidenceInterval,
    accuracy: Accuracy,
    side: Alternative,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Of an interval from bins, so that they hold those of the raw data."""
    functional = functional_to_inspect(index)
    if has_debts:
        functional = with_debts(functional) or functional
    distance = cast_like(accuracy.distance, interval.estimate)
    low, high = interval.low - distance, interval.high + distance
    return in_range(functional.facts.range, interval.estimate, low, high, side)
