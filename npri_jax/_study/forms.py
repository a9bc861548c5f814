"""Indices and populations from their text forms, the inverse of `str`."""

import inspect
from collections.abc import Callable
from typing import Any

from npri_jax import _indices as indices
from npri_jax import _populations as populations
from npri_jax._errors import InputError

INDICES: dict[str, Callable[..., Any]] = {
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
POPULATIONS: dict[str, Callable[..., Any]] = {
    "gamma": populations.Gamma,
    "generalized-gamma": populations.GeneralizedGamma,
    "lognormal": populations.LogNormal,
    "pareto": populations.Pareto,
    "gb2": populations.GB2,
    "singh-maddala": populations.SinghMaddala,
    "dagum": populations.Dagum,
}


def _usage(name: str, make: Callable[..., Any]) -> str:
    parameters = inspect.signature(make).parameters.values()
    names = [
        "A1,A2,..." if p.kind is p.VAR_POSITIONAL else p.name.upper()
        for p in parameters
        if p.default is p.empty
    ]
    return f"{name}:{','.join(names)}".removesuffix(":")


def usages(known: dict[str, Callable[..., Any]]) -> str:
    return ", ".join(_usage(*item) for item in known.items())


def _parse(kind: str, known: dict[str, Callable[..., Any]], text: str) -> Any:
    name, numbers, keyword = [*"".join(text.lower().split()).split(":", 2), "", ""][:3]
    if name not in known:
        raise InputError(f"Unknown {kind} {text!r}. Choose from {usages(known)}.")
    try:
        values = [float(number) for number in numbers.split(",")] if numbers else []
        label, _, number = keyword.partition("=")
        named = {label: float(number)} if keyword else {}
        inspect.signature(known[name]).bind(*values, **named)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the {kind} {text!r}; its form is {_usage(name, known[name])}."
        ) from None
    return known[name](*values, **named)


def parse_index(text: str) -> indices.Index:
    return _parse("index", INDICES, text)


def parse_population(text: str) -> populations.Population:
    return _parse("population", POPULATIONS, text)
