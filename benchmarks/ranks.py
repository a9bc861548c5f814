"""What the measures of rank cost beside the Gini and one share, all with errors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import npri_jax as npri
from benchmarks.harness import Rows, interleaved, measure, timed

N = 10**6
POINTS = np.arange(1, 100) / 100
MEDIAN = 49
"""The place of 0.5 among them."""


def _gini(x: Any, **options: Any) -> Any:
    return npri.standard_error(npri.Gini(), x, **options)


def _share(x: Any, **options: Any) -> Any:
    return npri.standard_error(npri.Share(0, 0.5), x, **options)


def _concentration(x: Any, ranks: Any, **options: Any) -> Any:
    return npri.standard_error(npri.Concentration(), x, rank_by=ranks, **options)


def _curve(x: Any, **options: Any) -> Any:
    return npri.lorenz(x, POINTS, **options).standard_error


def _sources(sources: Any, **options: Any) -> Any:
    return npri.decompose_sources(sources, **options)


def _costs(setting: str, wrap: Callable[..., Any], put: Any, **options: Any) -> Rows:
    """`wrap` is applied to each function, and `put` to each array."""
    rng = np.random.default_rng(0)
    sources = rng.lognormal(size=(10, N))
    x = put(sources.sum(0))
    other = put(sources[0])

    def call(function: Callable[..., Any], *arrays: Any) -> Callable[[], Any]:
        return functools.partial(wrap(function), *arrays, **options)

    gini = call(_gini, x)
    share = call(_share, x)
    concentration = call(_concentration, other, x)
    curve = call(_curve, x)
    by_source = call(_sources, put(sources))
    calls = [gini, share, concentration, curve, by_source]
    first = dict(zip(calls, map(timed, calls), strict=True))

    parts = first[by_source].result
    assert_allclose(parts.total.standard_error, first[gini].result, rtol=1e-8)
    assert_allclose(parts.concentration.standard_error[0], first[concentration].result)
    assert_allclose(first[curve].result[MEDIAN], first[share].result, rtol=1e-8)

    seconds = dict(zip(calls, interleaved(calls, 7), strict=True))
    return [
        measure(
            f"{name}, n = 1e6, {setting}",
            seconds[own] / seconds[unit],
            limit,
            f"{1e3 * seconds[own]:,.0f} ms, {1e3 * seconds[unit]:,.0f} ms; first call "
            f"{first[own].seconds:.1f} s",
        )
        for name, own, unit, limit in (
            ("concentration index over the Gini", concentration, gini, 3),
            ("99 points over one share", curve, share, 10),
            ("ten sources over the Gini", by_source, gini, 10),
        )
    ]


def measures_of_rank() -> Rows:
    jax.config.update("jax_enable_x64", True)
    weights = np.random.default_rng(1).uniform(0.5, 3, N)
    on_host = functools.partial(_costs, wrap=lambda function: function, put=np.asarray)
    return [
        *on_host("NumPy"),
        *on_host("NumPy, weights", weights=weights),
        *_costs("jit", jax.jit, jnp.asarray),
    ]


MEASURES = [measures_of_rank]
