"""Populations, which users make and draw from, and their laws, which the library
integrates."""

from npri_jax._populations.base import (
    Population,
    is_valid,
    law_of,
    mean_of,
    shape_of,
    table_in_unit,
    table_of,
)
from npri_jax._populations.discrete import Discrete
from npri_jax._populations.empirical import Empirical
from npri_jax._populations.gamma import Gamma, GammaLaw, GeneralizedGamma, fitted_gamma
from npri_jax._populations.gb2 import GB2, Dagum, SinghMaddala
from npri_jax._populations.heavy import LogNormal, Pareto
from npri_jax._populations.law import Law
from npri_jax._populations.scipy_laws import SciPyLaw, as_population

__all__ = [
    "GB2",
    "Dagum",
    "Discrete",
    "Empirical",
    "Gamma",
    "GammaLaw",
    "GeneralizedGamma",
    "Law",
    "LogNormal",
    "Pareto",
    "Population",
    "SciPyLaw",
    "SinghMaddala",
    "as_population",
    "fitted_gamma",
    "is_valid",
    "law_of",
    "mean_of",
    "shape_of",
    "table_in_unit",
    "table_of",
]
