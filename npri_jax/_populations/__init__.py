"""Populations, which users make and draw from, and their laws, which the library integrates."""

from npri_jax._populations.base import Population, is_valid, law_of
from npri_jax._populations.gamma import Gamma, GammaLaw, GeneralizedGamma, fitted_gamma
from npri_jax._populations.heavy import LogNormal, Pareto
from npri_jax._populations.law import Law, batch_shape

__all__ = ["Gamma", "GammaLaw", "GeneralizedGamma", "Law", "LogNormal", "Pareto", "Population"]
__all__ += ["batch_shape", "fitted_gamma", "is_valid", "law_of"]
