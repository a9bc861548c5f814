"""The indices as users make them: parameters, checks, a text form, and the functional
that each stands for."""

from npri_jax._indices.base import (
    Index,
    arrays_of,
    functional_of,
    functional_to_inspect,
    require_index,
)
from npri_jax._indices.custom import Custom
from npri_jax._indices.custom_functional import CustomFunctional
from npri_jax._indices.entropy import (
    Atkinson,
    CoefficientOfVariation,
    GeneralizedEntropy,
    MeanLogDeviation,
    Theil,
)
from npri_jax._indices.indicator import Indicator
from npri_jax._indices.powers import Asymmetric, Power
from npri_jax._indices.ranks import Concentration, QuantileRatio
from npri_jax._indices.shares import Hoover, Palma, Share, ShareRatio
from npri_jax._indices.smooth import SCV, Product, Shannon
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

__all__ = [
    "SCV",
    "Asymmetric",
    "Atkinson",
    "CoefficientOfVariation",
    "Concentration",
    "Custom",
    "CustomFunctional",
    "ExtendedGini",
    "GeneralizedEntropy",
    "Gini",
    "Hoover",
    "Index",
    "Indicator",
    "Linear",
    "LinearOrderStatistic",
    "Maximum",
    "MeanLogDeviation",
    "Minimum",
    "MthGini",
    "Palma",
    "Power",
    "Product",
    "QuantileRatio",
    "SGini",
    "Shannon",
    "Share",
    "ShareRatio",
    "Theil",
    "arrays_of",
    "functional_of",
    "functional_to_inspect",
    "require_index",
]
