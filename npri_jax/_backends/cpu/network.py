"""Sorting many short samples at once on a CPU, by Batcher's bitonic network.

XLA's sort compares one pair at a time. A network makes the same comparisons whatever
the values are, so a whole row of samples takes each of them in one vector instruction.
Arrays are laid out as (position, lane), with a sample in each lane.

Each level merges sorted blocks into blocks twice as long. Its first stage compares the
positions that mirror one another in a block, and the later ones compare positions that
lie a quarter of the block apart, an eighth, and so on. The smaller value always goes to
the earlier position. So padding of infinity stays at the end, and blocks that hold
nothing else are left out.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

_STAGES_PER_PASS = 2
"""Stages that share one pass over memory. XLA computes each output of a pass on its
own, so three would repeat more comparisons than they save in loads."""


def _in_order(
    a: Float[jax.Array, "*shape"], b: Float[jax.Array, "*shape"]
) -> tuple[Float[jax.Array, "*shape"], Float[jax.Array, "*shape"]]:
    """Each of these is one instruction. XLA's minimum takes more, to pass NaN on."""
    return jnp.where(a < b, a, b), jnp.where(a > b, a, b)


def _in_whole_blocks(
    keys: Float[jax.Array, "_ lanes"], n: int, block: int
) -> Float[jax.Array, "_ lanes"]:
    """The fewest that hold the first n positions."""
    length = n + -n % block
    added = max(length - len(keys), 0)
    return jnp.pad(keys, ((0, added), (0, 0)), constant_values=np.inf)[:length]


def _one_pass(
    keys: Float[jax.Array, "n lanes"], block: int, stages: int, starts_level: bool
) -> Float[jax.Array, "n lanes"]:
    """The first stages of a merge within each block."""
    count = 2**stages
    lanes = keys.shape[1]
    by_part = keys.reshape(-1, count, block // count, lanes)
    parts = [by_part[:, i] for i in range(count)]
    distance = count // 2
    if starts_level:
        for i in range(distance):
            parts[i], mirrored = _in_order(parts[i], parts[-1 - i][:, ::-1])
            parts[-1 - i] = mirrored[:, ::-1]
        distance //= 2
    while distance:
        for i in range(count):
            if not i & distance:
                parts[i], parts[i + distance] = _in_order(parts[i], parts[i + distance])
        distance //= 2
    # Or XLA would fuse the passes, and compute each value again for every later use.
    return lax.optimization_barrier(jnp.stack(parts, axis=1).reshape(keys.shape))


def sorted_lanes(keys: Float[jax.Array, "n lanes"]) -> Float[jax.Array, "n lanes"]:
    """Each lane in ascending order. The keys are floats, and none is NaN."""
    n = len(keys)
    for level in range(1, (n - 1).bit_length() + 1):
        for left in range(level, 0, -_STAGES_PER_PASS):
            block = 2**left
            keys = _in_whole_blocks(keys, n, block)
            keys = _one_pass(keys, block, min(left, _STAGES_PER_PASS), left == level)
    return keys[:n]
