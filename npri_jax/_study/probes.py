"""A user's function at fixed samples: whether it heeds their scale, and has changed.

Checkpoints hold values at these samples, so the samples must never change.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Shaped, UInt

from npri_jax._errors import InputError
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array
from npri_jax._numerics.scopes import host_scope
from npri_jax._study.functions import OwnFunction
from npri_jax._study.programs import Program

_NUDGE = 1 + 2.0**-20
"""A change of scale that moves every rounding error, even in float32, and little
else."""
_SIGNATURE_PARTS = 8
_GOLDEN_RATIO = 0.6180339887498949


def scattered(count: int) -> Float[np.ndarray, " count"]:
    """Numbers that spread over (0, 1) with no key: k² times the golden ratio, modulo
    1."""
    return np.arange(1, count + 1) ** 2 * _GOLDEN_RATIO % 1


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


@functools.lru_cache(maxsize=256)
def _heeded_scale(
    program: Program, sizes: tuple[int, ...], cluster_size: int
) -> int | None:
    """The first sample whose scale changes the results, if there is one."""
    probes = _probes(sizes, cluster_size, 0)

    def with_scale(side: int, factor: float) -> Float[np.ndarray, "outcomes samples"]:
        samples = [x * factor if i == side else x for i, x in enumerate(probes.samples)]
        return _results(program, probes._replace(samples=samples))

    plain = _results(program, probes)
    for side in range(len(sizes)):
        # Rounding can move a result far, as where a permutation ties with the sample.
        # A nudge shows how far, and a true dependence is a million times that.
        with np.errstate(invalid="ignore"):
            moves = np.abs(with_scale(side, _NUDGE) - plain)
        rounding = moves.max(initial=0, where=np.isfinite(moves))
        tolerance = 1e-9 + 8 * rounding
        for factor in (4, 1 / 4):
            rescaled = with_scale(side, factor)
            if not np.allclose(
                rescaled, plain, rtol=1e-6, atol=tolerance, equal_nan=True
            ):
                return side
    return None


def require_scale_free(
    own: OwnFunction, sizes: tuple[int, ...], cluster_size: int
) -> None:
    """Refuse an interval or a test that depends on the scale of a sample."""
    side = _heeded_scale(own.program(sizes), sizes, cluster_size)
    if side is not None:
        sample = own.role.parameters[side]
        raise InputError(
            f"{own.title} depends on the scale: it changes when {sample} is multiplied "
            "by 4 or divided by it. A study rescales each of its samples, and an index "
            f"does not depend on their scale: divide {sample} by its mean."
        )


def signature(
    own: OwnFunction, sizes: tuple[int, ...], cluster_size: int
) -> list[float]:
    """A few means of its results, over as many as 1,024 probes with keys of their own.

    So many are taken because a result may be one of few values, and seldom change.
    """
    # Long samples get fewer blocks of probes, so that the work stays about the same.
    blocks = int(np.clip(2**12 // max(sizes), 1, 64))
    program = own.program(sizes)
    results = [
        _results(program, _probes(sizes, cluster_size, block))
        for block in range(blocks)
    ]
    # Bounded, so that no result hides the others. Positive, so that no sum cancels.
    bounded = np.nan_to_num(2 + np.arctan(np.concatenate(results, axis=1)), nan=0)
    parts = np.array_split(bounded, min(_SIGNATURE_PARTS, bounded.shape[1]), axis=1)
    return [mean for part in parts for mean in part.mean(1).tolist()]


def estimator_values(own: OwnFunction, n: int, cluster_size: int) -> list[float]:
    """At the four samples by which version 2 of a checkpoint knows an estimator.

    It is refused if they change with the samples' scale.
    """
    logs = np.sort(scattered(n)) - 1
    x = np.exp(np.outer([0.3, 1, 3, 10], logs))
    clusters = np.arange(n, dtype=np.int32) % (n // cluster_size)

    def of_one(sample: Float[jax.Array, " n"]) -> Float[jax.Array, ""]:
        told = [jnp.asarray(clusters)] if own.takes_clusters else []
        return own.call(np.zeros(2, np.uint32), [sample], told)

    with host_scope():
        found = jax.vmap(of_one)(jnp.concatenate([x, 2 * x]))
        values, doubled = np.asarray(found, float).reshape(2, 4)
    if not np.allclose(values, doubled, rtol=1e-6, atol=1e-9, equal_nan=True):
        raise InputError(
            f"{own.title} changes when its sample is doubled. A study rescales its "
            "samples, and an index does not depend on their scale: divide by the mean."
        )
    return np.nan_to_num(values, posinf=0, neginf=0).tolist()
