"""Rubin's rules, for multiply imputed data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from npri_jax._app.internals import Spread
from npri_jax._base.arrays.library import Array


def pooled(
    estimates: Sequence[Float[Array, ""]], errors: Sequence[Float[Array, ""]], df: float
) -> tuple[Float[np.ndarray, ""], Spread]:
    """The mean estimate, and its variance within and between imputations.

    `df` is that of complete data. The result's is Barnard and Rubin's (*Biometrika*,
    1999).
    """
    count = len(estimates)
    within = np.mean(np.square(errors))
    between = 0.0
    if count > 1:
        between = (1 + 1 / count) * np.var(estimates, ddof=1)

    if between > 0:
        # γ, the share of the variance that is owed to the missing data. Then 1 / df =
        # γ² / (count - 1) + 1 / (the df of the data that were observed).
        lost = between / (within + between)
        observed_df = (df + 1) / (df + 3) * df * (1 - lost)
        per_observed_df = 1 / observed_df if observed_df else math.inf
        df = max(1 / (lost**2 / (count - 1) + per_observed_df), 1)

    spread = Spread(np.asarray(within + between), np.asarray(float(df)))
    return np.asarray(np.mean(estimates)), spread
