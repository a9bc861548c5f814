"""Plots, with Matplotlib (the `all` extra). Each draws on `ax`, or on a new figure, and
returns its axes. A plot of a large study has several panels, and returns the first."""

from npri_jax._base.errors import require as _require

_require("npri_jax.plot", "matplotlib")

from npri_jax.plot._results import index_curve, intervals  # noqa: E402
from npri_jax.plot._samples import gamma_ecdf, gamma_histogram, gamma_qq, lorenz  # noqa: E402
from npri_jax.plot._studies import bias, coverage, power, relative_mse, rmse  # noqa: E402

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
