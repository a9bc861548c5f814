"""Under the caller's jit, vmap and grad, on JAX's default device, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import npri_jax as npri
from benchmarks.harness import Race, Rows, interleaved, measure
from benchmarks.races import BUILT_IN, REPLICATES, N, equal, incomes, optional

ENTROPIES = [
    npri.Theil(),
    npri.GeneralizedEntropy(2),
    npri.Atkinson(2),
    npri.CoefficientOfVariation(),
]


def on_device(size: Any, dtype: type = np.float64) -> jax.Array:
    jax.config.update("jax_enable_x64", True)
    return jnp.asarray(incomes(size), dtype)


def plain_gini(x: jax.Array) -> jax.Array:
    n = x.shape[-1]
    return (
        jnp.sort(x) @ jnp.arange(1.0 - n, n, 2, dtype=x.dtype) / ((n - 1) * x.sum(-1))
    )


def gradient(
    function: Callable[[jax.Array], jax.Array],
) -> Callable[[jax.Array], jax.Array]:
    return jax.grad(lambda x: function(x).sum())


def equal_gradients(ours: Any, theirs: Any) -> None:
    assert_allclose(ours, theirs, atol=1e-10 * np.abs(theirs).max())


def _against_plain(
    work: str,
    target: float,
    size: Any,
    ours: Callable[..., Any],
    transform: Callable[..., Any],
) -> Race:
    x = on_device(size)
    compiled = jax.jit(ours)
    plain = jax.jit(transform(plain_gini))
    return Race(
        work,
        target,
        lambda: compiled(x),
        lambda: {"plain JAX: sort and dot": lambda: plain(x)},
        equal_gradients,
    )


GINI, SCV = (
    functools.partial(npri.estimate, index) for index in (npri.Gini(), npri.SCV())
)


def traced_gini() -> Race:
    return _against_plain(
        "Gini of a 50,000 × 50 batch, under jit", 10, (REPLICATES, N), GINI, lambda f: f
    )


def mapped_gini() -> Race:
    return _against_plain(
        "the same Gini by vmap", 10, (REPLICATES, N), jax.vmap(GINI), jax.vmap
    )


def gini_gradient() -> Race:
    return _against_plain("its gradient", 8, (REPLICATES, N), gradient(GINI), gradient)


def mapped_gradient() -> Race:
    def transform(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(jax.grad(function))

    return _against_plain(
        "its gradient by vmap(grad)", 8, (REPLICATES, N), transform(GINI), transform
    )


def large_gradient() -> Race:
    return _against_plain(
        "gradient of the Gini, n = 1e6, under jit", 1.5, 10**6, gradient(GINI), gradient
    )


def _scv_race(work: str, function: Callable[..., Any]) -> Race:
    x = on_device((REPLICATES, N))
    compiled = jax.jit(function)

    def peers() -> dict[str, Callable[[], Any]]:
        return {
            "parallel Numba": functools.partial(
                optional("benchmarks.numba_peers").scv_batch, np.array(x)
            )
        }

    return Race(work, 0.5, lambda: compiled(x), peers, equal)


def traced_scv() -> Race:
    return _scv_race("SCV of a 50,000 × 50 batch, under jit", SCV)


def mapped_scv() -> Race:
    return _scv_race("the same SCV by vmap", jax.vmap(SCV))


def _gradient_ratio(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> float:
    value = jax.jit(function)
    slopes = jax.jit(gradient(function))
    direction = np.random.default_rng(0).normal(size=x.shape) * np.asarray(x)
    step = 1e-7
    if x.dtype == np.float64:
        change = np.subtract(
            *(value(x + sign * step * direction) for sign in (1, -1))
        ) / (2 * step)
        # A few rows cross a kink or jump.
        assert np.median(abs(np.nansum(slopes(x) * direction, -1) - change)) < 1e-8
    jax.block_until_ready((value(x), slopes(x)))
    first, second = interleaved([lambda: value(x), lambda: slopes(x)], 7, pause=0)
    return second / first


def _gradient_rows(
    cases: dict[str, tuple[Callable[..., Any], Callable[[Any], jax.Array]]],
) -> Rows:
    rows = []
    shapes = [(20_000, 10), (10_000, 50), (1280, 200), (256, 1000)]
    for name, (function, make) in cases.items():
        ratios = [_gradient_ratio(function, make(shape)) for shape in shapes]
        detail = "n = 10, 50, 200, 1,000: " + ", ".join(
            f"{ratio:.1f}" for ratio in ratios
        )
        rows.append(measure(f"{name}: gradient over value", max(ratios), 3, detail))
    return rows


def gradient_cost() -> Rows:
    return _gradient_rows(
        {
            str(i): (functools.partial(npri.estimate, i), on_device)
            for i in BUILT_IN + ENTROPIES
        }
    )


def gradient_cost_shares() -> Rows:
    indices = npri.SGini(3), npri.Hoover(), npri.Share(0.9, 1), npri.Palma()
    return _gradient_rows(
        {str(i): (functools.partial(npri.estimate, i), on_device) for i in indices}
    )


def gradient_cost_nearby() -> Rows:
    def weighted(index: npri.Index, x: jax.Array) -> jax.Array:
        return npri.estimate(index, x, weights=np.linspace(1, 3, x.shape[-1]))

    def holed(shape: Any) -> jax.Array:
        return on_device(shape).at[::2, ::7].set(np.nan)

    cases = {}
    for index in (npri.Gini(), npri.MthGini(3), npri.SCV()):
        cases[f"{index}, weighted"] = functools.partial(weighted, index), on_device
        cases[f"{index}, masked"] = (
            functools.partial(npri.estimate, index, nan_policy="omit"),
            holed,
        )
        cases[f"{index}, float32"] = (
            functools.partial(npri.estimate, index),
            functools.partial(on_device, dtype=np.float32),
        )
    return _gradient_rows(cases)


RACES = [
    traced_gini,
    mapped_gini,
    gini_gradient,
    mapped_gradient,
    traced_scv,
    mapped_scv,
    large_gradient,
]
MEASURES = [gradient_cost, gradient_cost_shares, gradient_cost_nearby]
