"""A user's function at fixed samples: whether it has changed.

Checkpoints hold values at these samples, so the samples must never change.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Shaped, UInt

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.numerics import random
from npri_jax._base.numerics.random import scattered
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.programs import Program

_SIGNATURE_PARTS = 8


class _Probes(NamedTuple):
    """Each array has a column for each probe."""

    words: UInt[Array, "2 probes"]
    samples: list[Float[np.ndarray, "_ probes"]]
    clusters: list[Integer[np.ndarray, "_ probes"]]


def _probes(sizes: tuple[int, ...], cluster_size: int, block: int) -> _Probes:
    """Sorted Weibull samples that end at 1, from nearly equal to very unequal.

    The two samples of a test have one law, so that its p-values spread over their
    range.
    """
    count = 16 if max(sizes) <= 2**16 else 2
    numbers = block * count + np.arange(count, dtype=np.uint32)
    powers = np.geomspace(0.2, 1.5, count)
    key = np.zeros(2, np.uint32)
    samples = []
    clusters = []
    for side, n in enumerate(sizes):
        places = np.arange(n, dtype=np.uint32)[:, None]
        own_key = random.derive_key(key, side)
        x = random.exponential(own_key, places, numbers, np.float64) ** powers
        samples.append(np.sort(x, axis=0) / x.max(0))
        clusters.append((np.argsort(x, axis=0) // cluster_size).astype(np.int32))
    return _Probes(random.derive_key(key, numbers, 1), samples, clusters)


def _at_scales(probes: _Probes, means: Sequence[float], block: int) -> _Probes:
    """The probes end at from half to 64 times each of the means in turn.

    The factors are powers of two, which change no result that ignores the scale.
    """
    if not means:
        return probes
    count = probes.words.shape[1]
    numbers = block * count + np.arange(count)
    rounds, populations = np.divmod(numbers, len(means))
    exponents = np.round(np.log2(means))[populations] + 3 * rounds % 8 - 1
    return probes._replace(samples=[x * 2.0**exponents for x in probes.samples])


@functools.partial(jax.jit, static_argnums=0)
def _compiled(
    program: Program, arguments: list[Shaped[np.ndarray, "_ probes"]]
) -> Float[jax.Array, "results probes"]:
    return jnp.asarray(program.over_columns(arguments))


def _results(program: Program, probes: _Probes) -> Float[np.ndarray, "results probes"]:
    """The program's results at the probes, in float64."""
    dtype = program.traced.out_avals[0].dtype  # type: ignore[attr-defined]
    samples = [x.astype(dtype) for x in probes.samples]
    clusters = probes.clusters if program.takes_clusters else []
    with host_scope(), jax.enable_x64(dtype == np.float64):
        results = _compiled(program, [probes.words, *samples, *clusters])
    return np.asarray(results, np.float64)


def signature(
    own: OwnFunction,
    sizes: tuple[int, ...],
    cluster_size: int,
    means: Sequence[float] = (),
) -> list[float]:
    """A few means of its results, over as many as 1,024 probes with keys of their own.

    So many are taken because a result may be one of few values, and seldom change.
    Given the `means` of some populations, the probes are at the scales of those.
    """
    # Long samples get fewer blocks of probes, so that the work stays about the same.
    blocks = int(np.clip(2**12 // max(sizes), 1, 64))
    program = own.program(sizes)
    results = [
        _results(program, _at_scales(_probes(sizes, cluster_size, block), means, block))
        for block in range(blocks)
    ]
    # Bounded, so that no result hides the others. Positive, so that no sum cancels.
    bounded = np.nan_to_num(2 + np.arctan(np.concatenate(results, axis=1)), nan=0)
    parts = np.array_split(bounded, min(_SIGNATURE_PARTS, bounded.shape[1]), axis=1)
    return [mean for part in parts for mean in part.mean(1).tolist()]


def estimator_values(own: OwnFunction, n: int, cluster_size: int) -> list[float]:
    """At the four samples by which version 2 of a checkpoint knows an estimator."""
    logs = np.sort(scattered(n)) - 1
    x = np.exp(np.outer([0.3, 1, 3, 10], logs))
    clusters = np.arange(n, dtype=np.int32) % (n // cluster_size)

    def of_one(sample: Float[jax.Array, " n"]) -> Float[jax.Array, ""]:
        told = [jnp.asarray(clusters)] if own.takes_clusters else []
        return own.call(np.zeros(2, np.uint32), [sample], told)

    with host_scope():
        values = np.asarray(jax.vmap(of_one)(jnp.asarray(x)), np.float64).reshape(4)
    return np.nan_to_num(values, posinf=0, neginf=0).tolist()
