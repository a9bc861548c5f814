"""Zenga's index as a sum over ranks, written by hand, with its error in a survey.

`npri.Zenga()` is built in, and takes the integral that this sum approximates.
"""

import jax
import jax.numpy as jnp
import numpy as np

import npri_jax as npri


def zenga(x: jax.Array, p: jax.Array) -> jax.Array:
    """At each income, how far the mean below it falls short of the mean above it."""

    def means(reverse: bool) -> jax.Array:
        mass, amount = jax.lax.cumsum(jnp.stack([p, p * x]), axis=1, reverse=reverse)
        return jnp.where(mass > 0, amount, 1) / jnp.where(mass > 0, mass, 1)

    return p @ (1 - means(reverse=False) / means(reverse=True))


index = npri.CustomFunctional(zenga, range=(0, 1))
incomes = npri.LogNormal(0.7).sample(0, 2000)
villages = np.arange(2000) // 20
design = npri.Design(weights=1 + villages % 3, clusters=villages, strata=villages % 4)
result = npri.confidence_interval(index, incomes, design=design, method="jackknife")
print(f"estimate {result.estimate:.4f}\nstandard error {result.standard_error:.4f}")
print(f"population value {npri.population_value(index, npri.LogNormal(0.7)):.4f}")
