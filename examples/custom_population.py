"""A study under a population of your own: anything with a JAX method sample(key,
shape)."""

import argparse
import dataclasses

import jax
import jax.numpy as jnp

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=100_000)
options = parser.parse_args()


@dataclasses.dataclass(frozen=True)
class Mixture:
    """Gamma incomes, with a share of Pareto ones on top."""

    rich: float

    def sample(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        which, body, tail = jax.random.split(key, 3)
        is_rich = jax.random.bernoulli(which, self.rich, shape)
        return jnp.where(
            is_rich,
            10 * npri.Pareto(3).sample(tail, shape),
            npri.Gamma(3).sample(body, shape),
        )


print(
    npri.simulate(
        npri.Gini(),
        [Mixture(0.0), Mixture(0.05)],
        20,
        n_replicates=options.replicates,
        key=0,
    )
)
