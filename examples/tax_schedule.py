"""Fit a tax schedule to a target Gini by gradient descent, on simulated incomes.

Income after tax is λ x^(1 - τ). The progressivity τ sets the Gini, and the level λ the
revenue.
"""

import argparse

import jax
import jax.numpy as jnp

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--n", type=int, default=20_000)
parser.add_argument("--gini", type=float, default=0.30)
parser.add_argument(
    "--revenue", type=float, default=0.20, help="as a share of all income"
)
options = parser.parse_args()

incomes = npri.LogNormal(0.8).sample(jax.random.key(0), options.n)


def outcomes(schedule: jax.Array) -> jax.Array:
    level, progressivity = schedule
    net = level * incomes ** (1 - progressivity)
    return jnp.stack([npri.estimate(npri.Gini(), net), 1 - net.sum() / incomes.sum()])


@jax.jit
def step(schedule: jax.Array) -> jax.Array:
    target = jnp.array([options.gini, options.revenue])
    return schedule - 0.5 * jax.grad(lambda s: ((outcomes(s) - target) ** 2).sum())(
        schedule
    )


schedule = jnp.array([1.0, 0.0])
print(f"Gini before tax {outcomes(schedule)[0]:.4f}")
for _ in range(150):
    schedule = step(schedule)
print(f"level {schedule[0]:.4f}\nprogressivity {schedule[1]:.4f}")
print(
    f"Gini after tax {outcomes(schedule)[0]:.4f}\nrevenue {outcomes(schedule)[1]:.4f}"
)
