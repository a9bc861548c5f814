"""Train a small model whose predictions are to be more equal within each group.

The loss is the squared error plus a penalty: the mean Gini of the predictions over the
groups of a minibatch. Most groups are rare, so each minibatch leaves some of them empty
or with one row. Those give NaN and no gradient, and the mean leaves them out.

The same model is trained in JAX or, with --library torch, in PyTorch.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import npri_jax as npri

ROWS = 4000
FEATURES = 4
GROUPS = 60
BATCH = 256
STEPS = 200
RATE = 0.05

Table = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Features, targets and each row's group."""


def make_table() -> Table:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(ROWS, FEATURES))
    targets = np.exp(features @ [0.5, -0.3, 0.2, 0] + 0.1 * rng.normal(size=ROWS))
    chances = 1 / np.arange(1, GROUPS + 1)
    groups = rng.choice(GROUPS, ROWS, p=chances / chances.sum())
    return features.astype(np.float32), targets.astype(np.float32), groups


def minibatches(table: Table) -> Iterator[Table]:
    rng = np.random.default_rng(1)
    features, targets, groups = table
    for _ in range(STEPS):
        rows = rng.choice(ROWS, BATCH, replace=False)
        yield features[rows], targets[rows], groups[rows]


def group_ginis(predictions: Any, groups: Any) -> Any:
    """The same call serves NumPy, JAX and PyTorch."""
    return npri.estimate(
        npri.Gini(), predictions, groups=groups, n_groups=GROUPS, on_invalid="nan"
    )


def first_parameters() -> np.ndarray:
    """The features' coefficients, and then the intercept."""
    return np.full(FEATURES + 1, 0.01, np.float32)


def train_in_jax(table: Table, strength: float) -> np.ndarray:
    def loss(parameters: jax.Array, batch: Table) -> jax.Array:
        features, targets, groups = batch
        predictions = jnp.exp(features @ parameters[:-1] + parameters[-1])
        penalty = jnp.nanmean(group_ginis(predictions, groups))
        return ((predictions - targets) ** 2).mean() + strength * penalty

    gradient = jax.jit(jax.grad(loss))
    parameters = jnp.asarray(first_parameters())
    for batch in minibatches(table):
        parameters = parameters - RATE * gradient(parameters, batch)
    return np.asarray(parameters)


def train_in_torch(table: Table, strength: float) -> np.ndarray:
    import torch

    parameters = torch.tensor(first_parameters(), requires_grad=True)
    optimizer = torch.optim.SGD([parameters], lr=RATE)
    for batch in minibatches(table):
        features, targets, groups = map(torch.from_numpy, batch)
        predictions = torch.exp(features @ parameters[:-1] + parameters[-1])
        penalty = torch.nanmean(group_ginis(predictions, groups))
        loss = ((predictions - targets) ** 2).mean() + strength * penalty
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return parameters.detach().numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--library", choices=["jax", "torch"], default="jax")
    in_jax = parser.parse_args().library == "jax"
    train = train_in_jax if in_jax else train_in_torch

    table = make_table()
    features, targets, groups = table
    empty = [GROUPS - len(set(batch[2])) for batch in minibatches(table)]
    print(f"empty groups in a minibatch, on average {np.mean(empty):.1f}")
    for name, strength in (("without", 0.0), ("with", 1.0)):
        parameters = train(table, strength)
        predictions = np.exp(features @ parameters[:-1] + parameters[-1])
        error = np.mean((predictions - targets) ** 2)
        gini = np.nanmean(group_ginis(predictions, groups))
        print(f"squared error {name} the penalty {error:.4f}")
        print(f"mean Gini {name} the penalty {gini:.4f}")


if __name__ == "__main__":
    main()
