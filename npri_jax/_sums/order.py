"""Order-statistic kernels from one sort.

The kernel Σ a_k x_(k) is a sum over the gaps of the sorted sample: a gap with j of the tuple's m
members below it counts `tails[j]` = a_(j+1) + ... + a_m times. For the built-in indices no term is
negative, so nothing cancels and equal values give exactly zero.
"""

import dataclasses
import operator

import numpy as np

from npri_jax._numerics.arrays import (
    CACHE_BLOCK,
    cumsum,
    dot,
    pad_last,
    shift_right,
    sum_before,
    sum_from,
    summed,
    tally_cumsum,
    total,
    two_sided_sums,
)
from npri_jax._numerics.backend import Array, is_double, like, namespace, on_host
from npri_jax._numerics.bernstein import draw_average
from npri_jax._sums import generating
from npri_jax._sums.generating import Polynomial
from npri_jax._sums.sample import Parts, Sample

_ALL = slice(0, None)
_RANKS = np.arange(CACHE_BLOCK, dtype=float)
_STRETCH = 256
_RAMPS = np.array([(1, r, _STRETCH - r, r * (_STRETCH - r)) for r in range(_STRETCH)], float)


def _gaps(x: Array, span: slice = _ALL) -> Array:
    """The distance from each sorted value down to the one before, or to zero."""
    if span.start:
        return x[..., span] - x[..., span.start - 1 : span.stop - 1]
    return x[..., span] - shift_right(x[..., span])


class _Sides:
    """The mass below each gap, and above it."""

    def __init__(self, sample: Sample) -> None:
        self.x, self.lower, self.upper = sample.x, None, None
        if sample.weights is None and sample.counts is not None and is_double(sample.x):
            # Whole numbers subtract exactly. NumPy accumulates integers ten times faster than floats.
            if on_host(sample.x):
                self.lower = cumsum(sample.counts) - sample.copies
            else:
                self.lower = (tally_cumsum(sample.counts) if sample.is_tally else cumsum(sample.copies)) - sample.copies
            self.upper = sample.size - self.lower
        elif sample.masses is not None:
            self.lower, self.upper = sum_before(sample.masses), sum_from(sample.masses)

    def __getitem__(self, span: slice) -> tuple[Array, Array]:
        if self.lower is not None and self.upper is not None:
            return self.lower[..., span], self.upper[..., span]
        if on_host(self.x):
            lower = _RANKS[: span.stop - span.start] + span.start
            return lower, self.x.shape[-1] - lower
        ranks = namespace(self.x).arange(self.x.shape[-1])
        return like(ranks, self.x), like(self.x.shape[-1] - ranks, self.x)

    def crossings(self, gaps: Array, span: slice) -> Array:
        """Σ gap × mass below × mass above."""
        if self.lower is not None or gaps.shape != (CACHE_BLOCK,) or not on_host(gaps):
            return dot(gaps, operator.mul(*self[span]))
        # (below + r)(above + r') is expanded within stretches, which leaves one product with a fixed matrix.
        below = span.start + _RANKS[::_STRETCH]
        above = self.x.shape[-1] - _STRETCH - below
        plain, up, down, both = (gaps.reshape(-1, _STRETCH) @ _RAMPS).T
        return (below * (above * plain + down) + above * up + both).sum()


def _gap_sums(offer: Polynomial, chosen: Polynomial, gaps: Array, tails: Array) -> Polynomial:
    """`chosen`, with each choice weighted by the kernel's sum over the gaps passed so far."""
    sums = [cumsum(tails[0] * gaps)]
    for k in range(1, len(chosen)):
        sums.append(cumsum(shift_right(generating.extend(offer, sums, k)) + tails[k] * gaps * chosen[k]))
    return sums


@dataclasses.dataclass(frozen=True)
class OrderSums:
    """Needs a sorted sample."""

    tails: Array
    is_gini: bool = False
    """Whether `tails` is known to be (0, 1, 0)."""

    def average(self, sample: Sample) -> Array:
        if sample.unbiased and sample.weights is not None:
            m = len(self.tails) - 1
            offer = generating.offers(sample, m)
            chosen = generating.chosen_before(offer, m)
            sums = _gap_sums(offer, chosen, _gaps(sample.x), self.tails)
            return total(generating.extend(offer, sums, m)) / total(generating.extend(offer, chosen, m))
        sides = _Sides(sample)
        if self.is_gini:
            # In few passes; for small whole numbers the sum is then exact.
            crossings = summed(lambda span: sides.crossings(_gaps(sample.x, span), span), sample.x)
            return 2 * crossings / (sample.mass * (sample.mass - sample.unbiased))[..., 0]

        def over(span: slice) -> Array:
            weights = draw_average(self.tails, *sides[span], sample.mass, sample.unbiased)
            return dot(_gaps(sample.x, span), weights)

        return summed(over, sample.x)

    def coefficients(self, n: int) -> Array:
        """The average as a linear function of n sorted values. Unlike the sum over gaps it cancels, so it
        has absolute accuracy only."""
        lower = like(np.arange(n + 1), self.tails)
        return -namespace(lower).diff(draw_average(self.tails, lower, lower[::-1], n, 1))

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        if sample.weights is not None if sample.unbiased else deleting:
            return self._polynomial_parts(sample, deleting)
        xp, sides, step = namespace(sample.x), _Sides(sample), int(sample.unbiased)
        inclusion = generating.inclusion(sample, len(self.tails) - 1, deleting)

        def terms(span: slice, given_is_lower: bool) -> Array:
            lower, upper = sides[span]
            if given_is_lower:
                tails, lower = self.tails[1:], xp.maximum(lower - step, 0)
            else:
                tails, upper = self.tails[:-1], xp.maximum(upper - step, 0)
            return _gaps(sample.x, span) * draw_average(tails, lower, upper, sample.mass - step, step)

        part = two_sided_sums(lambda span: terms(span, False), lambda span: terms(span, True), sample.x)
        part *= inclusion
        return Parts(self.average(sample), part, inclusion)

    def _polynomial_parts(self, sample: Sample, deleting: bool) -> Parts:
        m = len(self.tails) - 1
        gaps, offer = _gaps(sample.x), generating.offers(sample, m)
        before = generating.chosen_before(offer, m)
        sums_before = _gap_sums(offer, before, gaps, self.tails)
        backward = generating.reverse(offer)
        after = generating.chosen_before(backward, m)
        sums_after = _gap_sums(backward, after, pad_last(gaps[..., :0:-1], 1, 0), self.tails[::-1])
        after, sums_after = generating.reverse(after), generating.reverse(sums_after)
        own = generating.offers_with_one(sample, m, deleting)
        weight = total(generating.extend(offer, before, m))
        part = generating.around(own, sums_before, after, m) + generating.around(own, before, sums_after, m)
        return Parts(
            total(generating.extend(offer, sums_before, m)) / weight,
            part / weight[..., None],
            generating.around(own, before, after, m) / weight[..., None],
        )
