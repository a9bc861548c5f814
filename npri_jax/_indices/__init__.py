"""The indices. Each knows its kernel, how best to sum it, and its value under a population."""

from npri_jax._indices.base import Index
from npri_jax._indices.custom import Custom
from npri_jax._indices.indicator import Indicator
from npri_jax._indices.order import Gini, Linear, Maximum, Minimum
from npri_jax._indices.smooth import SCV, Asymmetric, Power, Product, Shannon
from npri_jax._indices.spacings import ExtendedGini, LinearOrderStatistic, MthGini

__all__ = [
    "SCV",
    "Asymmetric",
    "Custom",
    "ExtendedGini",
    "Gini",
    "Index",
    "Indicator",
    "Linear",
    "LinearOrderStatistic",
    "Maximum",
    "Minimum",
    "MthGini",
    "Power",
    "Product",
    "Shannon",
]
