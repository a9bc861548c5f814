"""Normalized scale-invariant indices, the Gini among them, by U-statistics on JAX."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from npri_jax import _stored
from npri_jax._api.compare import compare
from npri_jax._api.decompose import decompose
from npri_jax._api.estimate import estimate
from npri_jax._api.exact_variance import exact_variance
from npri_jax._api.gamma_fit import fit_gamma, goodness_of_fit
from npri_jax._api.intervals import confidence_interval
from npri_jax._api.lorenz import lorenz
from npri_jax._api.population import asymptotic_variance, population_value
from npri_jax._api.sources import decompose_sources
from npri_jax._api.summarize import summarize
from npri_jax._api.variance import influence, standard_error
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._indices.concentration.index import Concentration
from npri_jax._indices.entropies.atkinson import Atkinson
from npri_jax._indices.entropies.generalized import GeneralizedEntropy
from npri_jax._indices.entropies.mean_log_deviation import MeanLogDeviation
from npri_jax._indices.entropies.theil import Theil
from npri_jax._indices.entropies.variation import CoefficientOfVariation
from npri_jax._indices.ginis.extended_gini import ExtendedGini
from npri_jax._indices.ginis.gini import Gini
from npri_jax._indices.ginis.linear import Linear
from npri_jax._indices.ginis.linear_order import LinearOrderStatistic
from npri_jax._indices.ginis.maximum import Maximum
from npri_jax._indices.ginis.minimum import Minimum
from npri_jax._indices.ginis.mth_gini import MthGini
from npri_jax._indices.ginis.s_gini import SGini
from npri_jax._indices.lorenz.bonferroni import Bonferroni
from npri_jax._indices.lorenz.hoover import Hoover
from npri_jax._indices.lorenz.palma import Palma
from npri_jax._indices.lorenz.share import Share
from npri_jax._indices.lorenz.share_ratio import ShareRatio
from npri_jax._indices.lorenz.zenga import Zenga
from npri_jax._indices.own.custom import Custom
from npri_jax._indices.own.custom_functional import CustomFunctional
from npri_jax._indices.pairs.asymmetric import Asymmetric
from npri_jax._indices.pairs.indicator import Indicator
from npri_jax._indices.pairs.power import Power
from npri_jax._indices.pairs.product import Product
from npri_jax._indices.pairs.scv import SCV
from npri_jax._indices.pairs.shannon import Shannon
from npri_jax._indices.quantiles.ratio import QuantileRatio
from npri_jax._inference.results import (
    Comparison,
    ConfidenceInterval,
    Decomposition,
    GoodnessOfFit,
)
from npri_jax._inference.summaries.summary import Summary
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
from npri_jax._study.distribution import sampling_distribution
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.planning.sample_size import sample_size
from npri_jax._study.results.result import Study
from npri_jax._study.simulate import simulate

if _TYPE_CHECKING:
    from npri_jax._app.analysis.analyze import Analysis, analyze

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
__all__ += ["Bonferroni", "Hoover", "Palma", "Share", "ShareRatio", "Zenga"]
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

# Pickles name the public classes by this module, so that their source is free to move.
for _public in map(globals().get, __all__):
    if isinstance(_public, type):
        _public.__module__ = __name__
_stored.open_released_modules()


def __getattr__(name: str) -> object:
    """What stands on top of the library is imported on its first use."""
    if name == "plot":
        return _import_module("npri_jax.plot")
    if name in ("Analysis", "analyze"):
        return getattr(_import_module("npri_jax._app.analysis.analyze"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
