"""Indices and populations from their text forms, and the numbers in those forms."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from npri_jax import _populations as populations
from npri_jax._base.arrays.library import T
from npri_jax._base.errors import InputError
from npri_jax._indices.base import BUILT_IN, Index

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
    return ", ".join(_usage(name, known[name]) for name in sorted(known))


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


def parse_index(text: str) -> Index:
    return _from_text("index", BUILT_IN, text)


def parse_population(text: str) -> populations.Population:
    return _from_text("population", POPULATIONS, text)


def has_text_form(population: object) -> bool:
    return type(population) in POPULATIONS.values()


def parameters_of(given: Any, population: Any) -> dict[str, float]:
    """By name, those of a built-in family or of a classic SciPy distribution.

    `population` is what was read from the argument `given`.
    """
    if has_text_form(population):
        names = inspect.signature(type(population)).parameters
        return {name: float(getattr(population, name)) for name in names}
    if isinstance(population, populations.Population) and hasattr(given, "dist"):
        shapes = (given.dist.shapes or "").replace(",", " ").split()
        values = dict(zip([*shapes, "loc", "scale"], given.args, strict=False))
        # One that is a vector, as a few of SciPy's are, fits no column.
        return {
            name: float(value)
            for name, value in (values | given.kwds).items()
            if np.ndim(value) == 0
        }
    return {}
