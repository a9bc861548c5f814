"""What the variation within a summary's bins can add to an entropy."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, scipy_special
from npri_jax._core.protocol.enclosures import BinMoments


def power_terms(
    moments: BinMoments, alpha: Float[Array, ""]
) -> tuple[Float[Array, " bins"], Float[Array, " bins"], Float[Array, " bins"]]:
    """By bin: log(share × r^α), and the least and the most that it adds to the entropy
    as a multiple of share × r^α. Here r is the bin's mean over that of all.

    The entropy G is E φ(X / μ), with φ''(r) = r^(α - 2). By Taylor, a bin adds
    its share × half its variance × φ'' somewhere between its edges.
    """
    bins = moments.bins
    centres = bins.significands(bins.means)
    at_lower_edge = (bins.significands(0.0) / centres) ** (alpha - 2)
    at_upper_edge = (bins.significands(1.0) / centres) ** (alpha - 2)
    flattest = np.minimum(at_lower_edge, at_upper_edge)
    steepest = np.maximum(at_lower_edge, at_upper_edge)
    least = moments.least_variances / centres**2 / 2 * flattest
    most = moments.variances / centres**2 / 2 * steepest
    log_powers = scipy_special(centres).xlogy(alpha, moments.means / moments.mean)
    is_tied = bins.variances == 0
    return np.log(moments.shares) + log_powers, least, np.where(is_tied, 0, most)


def loses_small_values(moments: BinMoments, alpha: Float[Array, ""]) -> bool:
    """Whether some are subnormal beside the largest, while so low a power needs their
    digits. At α = 0.1, they add less than 1e-30."""
    magnitudes = moments.means[moments.bins.keys != 0]
    return bool(alpha < 0.1 and magnitudes.min() < 1e-300)
