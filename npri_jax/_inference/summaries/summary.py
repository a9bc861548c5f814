"""`Summary`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.enclosures import HasEnclosure, enclosure_of
from npri_jax._core.samples.bins import NO_BINS, Bins, pooled
from npri_jax._indices.base import (
    Index,
    functional_of,
    require_index,
)
from npri_jax._inference.summaries.accuracy import estimate_from

_BOUNDED = (
    "the Gini, shares and their ratios, hoover, the entropies, atkinson, cv and "
    "quantile ratios"
)
"""The families that have an enclosure, for messages."""

_PICKLE_VERSION = 1
_MOST_OBSERVATIONS = 2**53
"""From here on, a float cannot count them."""


@final
class Summary(Tree):
    """The result of `summarize`: what the indices need of a sample of any length.

    `estimate`, `standard_error`, `confidence_interval` and `lorenz` take it in place of
    the values. Summaries add up, with `+` or `sum`, to the summary of all their data.
    The order changes results only by rounding. Beside a summary with weights, the
    observations of one without them have a weight of 1.

    It is a pytree, and can be pickled.

    Examples:
        >>> import npri_jax as npri
        >>> whole = npri.summarize([1, 2]) + npri.summarize([3, 10])
        >>> whole
        Summary(n=4, total=16.0, bins=4)
        >>> float(npri.estimate(npri.Gini(), whole).round(4))
        0.5833
    """

    _bins: Bins
    _total: Float[Array, ""]
    _has_debts: bool = dataclasses.field(default=False, metadata=STATIC)
    _has_nan: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def n(self) -> int:
        """The number of observations, without those omitted or of weight zero."""
        return int(np.asarray(self._bins.counts, float).sum())

    @property
    def total(self) -> float:
        """The sum of count × weight × value, taken before the values were binned."""
        return float(self._total)

    def error_bound(self, index: Index) -> float:
        """How far `estimate(index, self)` can lie from the estimate of the raw data.

        It holds for all data that have this summary, and for the plug-in value too. It
        says nothing of the sampling error.

        Args:
            index: The Gini, a share or a ratio of shares, `Hoover`, an entropy,
                `Atkinson`, `CoefficientOfVariation` or a `QuantileRatio`.

        Returns:
            The bound. It is infinite where the summary settles nothing, as for a ratio
            whose divisor may be zero.

        Raises:
            InputError: For any other index, since no bound is known for it.

        Examples:
            >>> import npri_jax as npri
            >>> npri.summarize(range(10**6)).error_bound(npri.Gini()) < 1e-7
            True
        """
        require_index(index)
        functional = functional_of(index)
        if not isinstance(functional, HasEnclosure):
            raise InputError(
                f"There is no error bound for {index} from a summary, only for "
                f"{_BOUNDED}. To gauge its error, compare the estimate from a part of "
                "the data with that from the summary of the same part."
            )
        if self._has_nan:
            return np.nan
        bins = host_bins(self)
        estimate = float(estimate_from(index, bins))
        enclosure = enclosure_of(functional, bins, unbiased=True)
        return enclosure.farthest_from(estimate)

    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        return merged([self, other])

    def __radd__(self, other: int) -> "Summary":
        """`sum` starts from 0."""
        is_start = isinstance(other, int) and other == 0
        return self if is_start else NotImplemented

    def __repr__(self) -> str:
        # A transformation may have put a tracer or a shape in place of each leaf.
        if not isinstance(self._bins.counts, np.ndarray):
            return Tree.__repr__(self)
        return f"Summary(n={self.n}, total={self.total!r}, bins={len(self._bins)})"

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays, so that a pickle names no private class."""
        return {
            "version": _PICKLE_VERSION,
            "bins": dict(vars(self._bins)),
            "total": self._total,
            "has_debts": self._has_debts,
            "has_nan": self._has_nan,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise InputError(
                f"This summary has version {state['version']}, and was made by a later "
                "release of npri-jax. Upgrade to open it."
            )
        vars(self).update(
            _bins=Bins(**state["bins"]),
            _total=state["total"],
            _has_debts=state["has_debts"],
            _has_nan=state["has_nan"],
        )


def summary_of(
    bins: Bins, total: Float[Array, ""] | float, has_nan: bool = False
) -> Summary:
    """Refuses sums that are out of range."""
    with np.errstate(over="ignore"):
        mass = float(bins.masses.sum())
    if bins.counts.sum() >= _MOST_OBSERVATIONS:
        raise InputError("A summary counts fewer than 2**53 observations.")
    if not np.isfinite(mass):
        raise InputError(
            "The total of the weights is past the largest float. Their scale is "
            "immaterial, so divide them all by one number."
        )
    has_debts = bool(len(bins) and bins.keys[0] < 0)
    return Summary(bins, np.asarray(np.nan if has_nan else total), has_debts, has_nan)


def bins_of(summary: Summary) -> Bins:
    """They may be traced."""
    return summary._bins


def has_debts(summary: Summary) -> bool:
    return summary._has_debts


def has_nan(summary: Summary) -> bool:
    """Whether one was met under `nan_policy="propagate"`."""
    return summary._has_nan


def host_bins(summary: Summary) -> Bins:
    bins = summary._bins
    if is_traced(bins) or bins.means.dtype != np.float64:
        raise InputError(
            "This needs a summary as `summarize` made it: not traced, and not narrowed "
            "to float32. Do it outside jit, or close over the summary."
        )
    return jax.tree.map(np.asarray, bins)


def merged(summaries: Iterable[Summary]) -> Summary:
    parts = list(summaries)
    with np.errstate(all="ignore"):
        bins = pooled(list(map(host_bins, parts)))
        total = np.sum([part.total for part in parts])
    return summary_of(bins, total, any(map(has_nan, parts)))


class RunningSummary:
    """The sum of summaries that come one by one.

    A merge costs as much as the bins that it has. So parts wait until they have as many
    as the sum, and then the time is linear however small they are.
    """

    def __init__(self) -> None:
        self._sum = summary_of(NO_BINS, 0.0)
        self._waiting: list[Summary] = []
        self._waiting_size = 0

    def add(self, part: Summary) -> None:
        self._waiting.append(part)
        # A part's own objects take about the memory of 32 bins.
        self._waiting_size += len(part._bins) + 32
        if self._waiting_size > len(self._sum._bins):
            self.result()

    def result(self) -> Summary:
        self._sum = merged([self._sum, *self._waiting])
        self._waiting = []
        self._waiting_size = 0
        return self._sum


def merged_summaries(summaries: Iterable[Summary]) -> Summary:
    """`merged`, in bounded memory."""
    running = RunningSummary()
    for summary in summaries:
        running.add(summary)
    return running.result()
