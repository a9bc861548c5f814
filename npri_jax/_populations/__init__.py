"""Populations: their densities, quantiles and random draws."""

from npri_jax._populations.base import Population
from npri_jax._populations.gamma import Gamma, GeneralizedGamma
from npri_jax._populations.heavy import LogNormal, Pareto

__all__ = ["Gamma", "GeneralizedGamma", "LogNormal", "Pareto", "Population"]
