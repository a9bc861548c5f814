"""Plots, with Matplotlib (the `all` extra). Each draws on `ax`, or on a new figure, and
returns its axes."""

from npri_jax._base.errors import require as _require

_require("npri_jax.plot", "matplotlib")

from npri_jax.plot._results import (  # noqa: E402
    bias,
    coverage,
    index_curve,
    intervals,
    power,
    relative_mse,
    rmse,
)
from npri_jax.plot._samples import gamma_ecdf, gamma_histogram, gamma_qq, lorenz  # noqa: E402

__all__ = [
    "bias",
    "coverage",
    "gamma_ecdf",
    "gamma_histogram",
    "gamma_qq",
    "index_curve",
    "intervals",
    "lorenz",
    "power",
    "relative_mse",
    "rmse",
]
