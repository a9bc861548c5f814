"""Indices and populations from their text forms, the inverse of `str`."""

import inspect
from collections.abc import Callable, Mapping

from npri_jax import _indices as indices
from npri_jax import _populations as populations
from npri_jax._errors import InputError
from npri_jax._numerics.backend import T

INDICES: dict[str, Callable[..., indices.Index]] = {
    "gini": indices.Gini,
    "scv": indices.SCV,
    "shannon": indices.Shannon,
    "product": indices.Product,
    "maximum": indices.Maximum,
    "minimum": indices.Minimum,
    "linear": indices.Linear,
    "power": indices.Power,
    "asymmetric": indices.Asymmetric,
    "indicator": indices.Indicator,
    "mth-gini": indices.MthGini,
    "extended-gini": indices.ExtendedGini,
    "linear-order": lambda *a, bound=1.0: indices.LinearOrderStatistic(a, bound),
    "entropy": indices.GeneralizedEntropy,
    "theil": indices.Theil,
    "mld": indices.MeanLogDeviation,
    "atkinson": indices.Atkinson,
    "cv": indices.CoefficientOfVariation,
    "hoover": indices.Hoover,
    "s-gini": indices.SGini,
    "share": indices.Share,
    "share-ratio": indices.ShareRatio,
    "palma": indices.Palma,
    "quantile-ratio": indices.QuantileRatio,
    "concentration": indices.Concentration,
}
POPULATIONS: dict[str, Callable[..., populations.Population]] = {
    "gamma": populations.Gamma,
    "generalized-gamma": populations.GeneralizedGamma,
    "lognormal": populations.LogNormal,
    "pareto": populations.Pareto,
    "gb2": populations.GB2,
    "singh-maddala": populations.SinghMaddala,
    "dagum": populations.Dagum,
}


def _usage(name: str, make: Callable[..., object]) -> str:
    """The form with its required parameters, such as `gamma:SHAPE`."""
    parameters = inspect.signature(make).parameters.values()
    required = [one for one in parameters if one.default is one.empty]
    names = [
        "A1,A2,..." if one.kind is one.VAR_POSITIONAL else one.name.upper()
        for one in required
    ]
    return f"{name}:{','.join(names)}" if names else name


def usages(known: Mapping[str, Callable[..., object]]) -> str:
    return ", ".join(_usage(name, make) for name, make in known.items())


def _from_text(kind: str, known: Mapping[str, Callable[..., T]], text: str) -> T:
    """Read `name`, `name:1,2` or `name:1,2:keyword=3`. Case and spaces do not
    matter."""
    plain = "".join(text.lower().split())
    name, _, arguments = plain.partition(":")
    numbers, _, keyword = arguments.partition(":")
    if name not in known:
        raise InputError(f"Unknown {kind} {text!r}. Choose from {usages(known)}.")

    make = known[name]
    try:
        values = [float(number) for number in numbers.split(",")] if numbers else []
        label, _, number = keyword.partition("=")
        named = {label: float(number)} if keyword else {}
        # Only the form is checked here. The constructor has its own words for a value.
        inspect.signature(make).bind(*values, **named)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the {kind} {text!r}; its form is {_usage(name, make)}."
        ) from None
    return make(*values, **named)


def parse_index(text: str) -> indices.Index:
    return _from_text("index", INDICES, text)


def parse_population(text: str) -> populations.Population:
    return _from_text("population", POPULATIONS, text)
