"""Normalized scale-invariant indices, the Gini among them, by U-statistics on JAX."""

from npri_jax._errors import InputError
from npri_jax._indices import (
    SCV,
    Asymmetric,
    Atkinson,
    CoefficientOfVariation,
    Custom,
    ExtendedGini,
    GeneralizedEntropy,
    Gini,
    Index,
    Indicator,
    Linear,
    LinearOrderStatistic,
    Maximum,
    MeanLogDeviation,
    Minimum,
    MthGini,
    Power,
    Product,
    Shannon,
    Theil,
)
from npri_jax._populations import Gamma, GeneralizedGamma, LogNormal, Pareto, Population
from npri_jax._study.result import Study
from npri_jax._study.simulate import simulate
from npri_jax._verbs.compare import compare
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.gamma_fit import fit_gamma, goodness_of_fit
from npri_jax._verbs.intervals import confidence_interval
from npri_jax._verbs.population import asymptotic_variance, exact_variance, population_value, sample_size
from npri_jax._verbs.results import Comparison, ConfidenceInterval, GoodnessOfFit
from npri_jax._verbs.variance import influence, standard_error

__version__ = "0.1.0"

__all__ = [
    "SCV",
    "Asymmetric",
    "Atkinson",
    "CoefficientOfVariation",
    "Comparison",
    "ConfidenceInterval",
    "Custom",
    "ExtendedGini",
    "Gamma",
    "GeneralizedEntropy",
    "GeneralizedGamma",
    "Gini",
    "GoodnessOfFit",
    "Index",
    "Indicator",
    "InputError",
    "Linear",
    "LinearOrderStatistic",
    "LogNormal",
    "Maximum",
    "MeanLogDeviation",
    "Minimum",
    "MthGini",
    "Pareto",
    "Population",
    "Power",
    "Product",
    "Shannon",
    "Study",
    "Theil",
    "asymptotic_variance",
    "compare",
    "confidence_interval",
    "estimate",
    "exact_variance",
    "fit_gamma",
    "goodness_of_fit",
    "influence",
    "population_value",
    "sample_size",
    "simulate",
    "standard_error",
]
