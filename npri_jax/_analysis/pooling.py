"""Rubin's rules, for multiply imputed data."""

import math
from collections.abc import Sequence

import numpy as np

from npri_jax._inference.spread import Spread


def pooled(
    estimates: Sequence[float], errors: Sequence[float], df: float
) -> tuple[np.ndarray, Spread]:
    """The mean estimate, and its variance within and between imputations.

    `df` is that of complete data. The result's is Barnard and Rubin's (*Biometrika*,
    1999).
    """
    count = len(estimates)
    within = np.mean(np.square(errors))
    between = (1 + 1 / count) * np.var(estimates, ddof=1) if count > 1 else 0.0
    if between > 0:
        lost = between / (within + between)
        observed = (df + 1) / (df + 3) * df * (1 - lost)
        df = max(
            1 / (lost**2 / (count - 1) + (1 / observed if observed else math.inf)), 1
        )
    return np.asarray(np.mean(estimates)), Spread(
        np.asarray(within + between), np.asarray(float(df))
    )
