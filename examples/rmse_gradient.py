"""The gradient of the Gini estimator's RMSE in the gamma shape: through the draws, and
exactly."""

import argparse

import jax
import jax.numpy as jnp

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=100_000)
options = parser.parse_args()

INDEX = npri.Gini()
SHAPE = 3.0
N = 10
BATCHES = 20


def simulated_rmse(shape: jax.Array, key: jax.Array) -> jax.Array:
    population = npri.Gamma(shape)
    estimates = npri.sampling_distribution(
        INDEX, population, N, n_replicates=options.replicates // BATCHES, key=key
    )
    return jnp.sqrt(
        jnp.mean((estimates - npri.population_value(INDEX, population)) ** 2)
    )


def exact_rmse(shape: jax.Array) -> jax.Array:
    return jnp.sqrt(npri.exact_variance(INDEX, npri.Gamma(shape), N))


keys = jax.random.split(jax.random.key(0), BATCHES)
slopes = jax.jit(jax.vmap(jax.grad(simulated_rmse), (None, 0)))(SHAPE, keys)
print(f"simulated {slopes.mean():.6f}\nmcse {slopes.std(ddof=1) / BATCHES**0.5:.6f}")
print(f"exact {jax.grad(exact_rmse)(SHAPE):.6f}")
