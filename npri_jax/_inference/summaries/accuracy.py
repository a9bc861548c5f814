"""An estimate from bins, and how far it may lie from that of the raw data."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._backends.runner.execute import execute
from npri_jax._base.arrays.library import Array, is_traced, on_host
from npri_jax._base.errors import InputError
from npri_jax._base.options import Estimator
from npri_jax._core.protocol.enclosures import HasEnclosure, enclosure_of
from npri_jax._core.protocol.optional import ReadsQuantiles
from npri_jax._core.samples.bins import BINS_IN_AN_OCTAVE, KEY_BITS, Bins, coarser
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, functional_of, functional_to_inspect
from npri_jax._inference.estimates import ESTIMATE
from npri_jax._inference.summaries.points import points_of
from npri_jax._input.arguments import Given
from npri_jax._input.request import read
from npri_jax._input.rules import Rules

NAME = "the summary"
"""What messages call it."""
_ROUNDING = 1e-10
"""Relative. An error below it is not the bins' doing."""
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
    """As `estimate` gives it, from host bins."""
    if not functional_of(index).facts.takes_zeros:
        refuse_zeros(bins, f"{index} is undefined at zero.")
    points = points_of(bins, quantiles_read_by(index))
    given = Given(
        counts=points.counts,
        weights=points.weights,
        allow_negative=bool((bins.keys < 0).any()),
        estimator=estimator,
    )
    request = read(index, points.x, Rules(0, ""), given, name=NAME)
    return execute(ESTIMATE, request)[0]


def _bound(
    index: Index, bins: Bins, estimate: float, estimator: Estimator | None
) -> float | None:
    functional = functional_of(index)
    is_its_own = estimator in (None, "u-statistic", "plug-in")
    if not (is_its_own and isinstance(functional, HasEnclosure)):
        return None
    enclosure = enclosure_of(functional, bins, unbiased=estimator != "plug-in")
    return enclosure.farthest_from(estimate)


class Accuracy(NamedTuple):
    """Of an estimate from bins."""

    bound: float | None
    """On its distance from the raw data's. None if none is known."""
    doubt: str | None = None
    """What to say if the bins may move it by more than its standard error."""


def accuracy_of(
    index: Index,
    bins: Bins,
    estimate: float,
    error: float | None,
    estimator: Estimator | None,
    method: str,
) -> Accuracy:
    """`error` is the standard error, if there is one, and `method` the interval's."""
    if method == "parametric":
        estimator = "gamma-mle"  # whatever was asked for, its estimate is the fit's
    bound = _bound(index, bins, estimate, estimator)
    if error is None:
        return Accuracy(bound)
    if bound is None:
        # How much the variation within the bins matters at all is a fair guess.
        of_means = dataclasses.replace(bins, variances=np.zeros(len(bins)))
        distance = abs(float(estimate_from(index, of_means, estimator)) - estimate)
    else:
        distance = bound
    rounding = _ROUNDING * max(abs(estimate), 1)
    if not distance > max(error, rounding):
        return Accuracy(bound)
    extent = "about" if bound is None else "up to"
    doubt = (
        f"The summary's bins may move {index} by {extent} {distance:.2g}, which is "
        f"more than its standard error of {error:.2g}. The interval leaves that out."
    )
    return Accuracy(bound, doubt)
