"""Normalized scale-invariant indices, the Gini among them, by U-statistics on JAX."""

from importlib import import_module as _import_module

from npri_jax._analysis.analyze import Analysis, analyze
from npri_jax._errors import InputError
from npri_jax._indices import (
    SCV,
    Asymmetric,
    Custom,
    CustomFunctional,
    Index,
    Indicator,
    Power,
    Product,
    Shannon,
)
from npri_jax._indices.entropy import (
    Atkinson,
    CoefficientOfVariation,
    GeneralizedEntropy,
    MeanLogDeviation,
    Theil,
)
from npri_jax._indices.ranks import Concentration, QuantileRatio
from npri_jax._indices.shares import Hoover, Palma, Share, ShareRatio
from npri_jax._indices.spacings import (
    ExtendedGini,
    Gini,
    Linear,
    LinearOrderStatistic,
    Maximum,
    Minimum,
    MthGini,
    SGini,
)
from npri_jax._inference.results import (
    Comparison,
    ConfidenceInterval,
    Decomposition,
    GoodnessOfFit,
)
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax._populations import (
    GB2,
    Dagum,
    Empirical,
    Gamma,
    GeneralizedGamma,
    LogNormal,
    Pareto,
    Population,
    SinghMaddala,
)
from npri_jax._study.clusters import ClusterSampling
from npri_jax._study.distribution import sampling_distribution
from npri_jax._study.result import Study
from npri_jax._study.simulate import simulate
from npri_jax._summaries.summary import Summary
from npri_jax._verbs.compare import compare
from npri_jax._verbs.decompose import decompose
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.exact_variance import exact_variance, sample_size
from npri_jax._verbs.gamma_fit import fit_gamma, goodness_of_fit
from npri_jax._verbs.intervals import confidence_interval
from npri_jax._verbs.lorenz import lorenz
from npri_jax._verbs.population import asymptotic_variance, population_value
from npri_jax._verbs.sources import decompose_sources
from npri_jax._verbs.summarize import summarize
from npri_jax._verbs.variance import influence, standard_error

__version__ = "0.1.0"

# In the order of the reference.
__all__ = ["analyze", "estimate"]
__all__ += ["confidence_interval", "standard_error"]
__all__ += ["compare", "decompose", "fit_gamma", "goodness_of_fit", "influence"]
__all__ += ["decompose_sources", "lorenz"]
__all__ += ["Summary", "summarize"]
__all__ += ["ClusterSampling", "sampling_distribution", "simulate"]
__all__ += ["asymptotic_variance", "exact_variance", "population_value", "sample_size"]
__all__ += ["Design", "ReplicateDesign"]
__all__ += ["ExtendedGini", "Gini", "LinearOrderStatistic", "MthGini", "SGini"]
__all__ += [
    "Atkinson",
    "CoefficientOfVariation",
    "GeneralizedEntropy",
    "MeanLogDeviation",
    "Theil",
]
__all__ += ["Hoover", "Palma", "Share", "ShareRatio"]
__all__ += ["Concentration", "QuantileRatio"]
__all__ += [
    "SCV",
    "Asymmetric",
    "Indicator",
    "Linear",
    "Maximum",
    "Minimum",
    "Power",
    "Product",
    "Shannon",
]
__all__ += ["Custom", "CustomFunctional", "Index"]
__all__ += [
    "GB2",
    "Dagum",
    "Empirical",
    "Gamma",
    "GeneralizedGamma",
    "LogNormal",
    "Pareto",
    "SinghMaddala",
]
__all__ += ["Population"]
__all__ += [
    "Analysis",
    "Comparison",
    "ConfidenceInterval",
    "Decomposition",
    "GoodnessOfFit",
    "InputError",
    "Study",
]


def __getattr__(name: str) -> object:
    """`npri.plot` is imported on its first use."""
    if name == "plot":
        return _import_module("npri_jax.plot")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
