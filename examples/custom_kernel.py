"""An index of your own: every verb works for it."""

import argparse

import jax
import jax.numpy as jnp

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=100_000)
options = parser.parse_args()


def hellinger(a: jax.Array, b: jax.Array) -> jax.Array:
    return (jnp.sqrt(a) - jnp.sqrt(b)) ** 2


# smooth: linear time in n
index = npri.Custom(hellinger, order=2, bound=1, smooth=True)
population = npri.Gamma(2)
x = population.sample(0, options.n)

print(f"population value {npri.population_value(index, population):.6f}")
print(f"estimate {npri.estimate(index, x):.6f}")
print(f"jackknife standard error {npri.standard_error(index, x):.6f}")
print(
    "exact standard error "
    f"{npri.exact_variance(index, population, options.n) ** 0.5:.6f}"
)
