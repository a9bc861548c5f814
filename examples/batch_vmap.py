"""Many samples and many parameter values in one compiled call."""

import argparse

import jax
import jax.numpy as jnp

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=10_000)
options = parser.parse_args()

population = npri.Gamma(3)
batch = population.sample(jax.random.key(0), (options.samples, 30))


@jax.jit
@jax.vmap
def summarize(p: jax.Array) -> tuple[jax.Array, ...]:
    index = npri.Power(p)
    estimates = jax.vmap(lambda sample: npri.estimate(index, sample))(batch)
    return (
        p,
        npri.population_value(index, population),
        estimates.mean(),
        estimates.std() / options.samples**0.5,
    )


print("p  value  mean  mcse")
for row in zip(*summarize(jnp.array([0.25, 0.5, 2.0, 4.0])), strict=True):
    print("  ".join(f"{value:.6f}" for value in row))
