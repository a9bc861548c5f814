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
    "Custom",
    "CustomFunctional",
    "Index",
    "Indicator",
    "arrays_of",
    "functional_of",
    "functional_to_inspect",
    "require_index",
]
__all__ += [
    "Atkinson",
    "CoefficientOfVariation",
    "GeneralizedEntropy",
    "MeanLogDeviation",
    "Theil",
]
__all__ += ["SCV", "Asymmetric", "Power", "Product", "Shannon"]
__all__ += [
    "ExtendedGini",
    "Gini",
    "Linear",
    "LinearOrderStatistic",
    "Maximum",
    "Minimum",
    "MthGini",
    "SGini",
]
__all__ += ["Hoover", "Palma", "Share", "ShareRatio"]
__all__ += ["Concentration", "QuantileRatio"]
