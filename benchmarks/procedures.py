"""Studies of intervals, of tests and of clustered samples."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import npri_jax as npri
from benchmarks.harness import Race, Rows, interleaved, measure, peak_megabytes, python
from benchmarks.races import REPLICATES, SHAPE, N, optional

TRUE_GINI = 0.3125
"""Under Gamma(3)."""


def delta(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The delta interval for the Gini, as a user would write it for a sorted sample."""
    n = len(x)
    ranks = jnp.arange(1, n + 1)
    total = x.sum()
    distances = ((2 * ranks - n) * x + total - 2 * jnp.cumsum(x)) / (n - 1)
    gini = distances.sum() / (2 * total)
    influences = (distances - gini * x) * n / total
    half = 1.96 * influences.std(ddof=1) / n**0.5
    return gini - half, gini + half


def rough_test(x: jax.Array, y: jax.Array, key: jax.Array) -> jax.Array:
    """The z test that goes with that interval."""
    x_low, x_high = delta(x, key)
    y_low, y_high = delta(y, key)
    difference = (x_low + x_high - y_low - y_high) / 2
    error = jnp.hypot(x_high - x_low, y_high - y_low) / (2 * 1.96)
    return jax.lax.erfc(jnp.abs(difference) / error / 2**0.5)


def _study(replicates: int = REPLICATES, **options: Any) -> dict[str, Any]:
    study = npri.simulate(
        "gini",
        npri.Gamma(SHAPE),
        N,
        n_replicates=replicates,
        key=0,
        progress=False,
        **options,
    )
    return study.rows()[0]


def own_interval_study() -> Race:
    def peers() -> dict[str, Callable[[], Any]]:
        numba = optional("benchmarks.numba_peers")
        rngs = numba.generators(0)

        def in_numba() -> tuple[float, np.ndarray]:
            low, high = numba.delta_study(rngs, SHAPE, N, REPLICATES)
            return np.mean((low <= TRUE_GINI) & (high >= TRUE_GINI)), high - low

        return {"parallel Numba": in_numba}

    def check(ours: dict[str, Any], theirs: tuple[float, np.ndarray]) -> None:
        coverage, widths = theirs
        # Both sides have a Monte Carlo error.
        errors = 4 * math.sqrt(2)
        tolerance = errors * ours["coverage_delta_mcse"]
        assert_allclose(ours["coverage_delta"], coverage, atol=tolerance)
        tolerance = errors * widths.std() / math.sqrt(REPLICATES)
        assert_allclose(ours["width_delta"], widths.mean(), atol=tolerance)

    work = "a user's delta interval, 50,000 × n = 50"
    return Race(work, 1, lambda: _study(intervals=delta), peers, check)


def power_study() -> Rows:
    def coverage(**options: Any) -> None:
        row = _study(intervals="jackknife", **options)
        assert abs(row["coverage_jackknife"] - 0.95) < 0.01

    def power() -> None:
        row = _study(versus="gamma:2", tests="jackknife")
        assert 0.2 < row["rejection_jackknife"] < 0.35

    def clustered() -> None:
        coverage(sampling=npri.ClusterSampling(5, 0.3))

    covering, testing, in_clusters = interleaved([coverage, power, clustered], 9)
    return [
        measure(
            "a power study of the jackknife test, over a coverage study",
            testing / covering,
            2.5,
            f"{testing * 1e3:.0f} ms, {covering * 1e3:.0f} ms",
        ),
        measure(
            "that coverage study in clusters of 5, over the same without",
            in_clusters / covering,
            4,
            f"{in_clusters * 1e3:.0f} ms, {covering * 1e3:.0f} ms",
        ),
    ]


_GRID = """
import sys, time
import npri_jax as npri
started = time.process_time()
npri.simulate(
    sys.argv[1].split(),
    ["gamma:1", "gamma:3", "lognormal:1", "pareto:3", "singh-maddala:2.8,1.7"],
    [20, 50, 200],
    estimators=sys.argv[2].split(),
    intervals=["jackknife", "studentized"],
    n_replicates=300,
    n_resamples=99,
    key=0,
)
print(time.process_time() - started)
"""


def first_grid() -> Rows:
    """A short study of a methods paper, in a new process. Much of it is compiling."""
    grids = ("gini scv", "u-statistic plug-in"), ("gini theil", "plug-in jackknife")
    return [
        measure(
            f"CPU-seconds of a first grid: {indices}; {estimators}",
            float(python("-c", _GRID, indices, estimators)),
            30,
            "5 laws, 3 sizes, 2 intervals, 300 replicates",
        )
        for indices, estimators in grids
    ]


def procedure_memory() -> Rows:
    def study(replicates: int) -> None:
        _study(
            replicates,
            intervals=delta,
            versus="gamma:2",
            tests=["delta", rough_test],
            sampling=npri.ClusterSampling(5, 0.3),
        )

    study(10**5)
    small = peak_megabytes()
    study(2 * 10**6)
    large = peak_megabytes()
    return [
        measure(
            "peak memory with intervals, tests and clusters: 2e6 replicates over 1e5",
            large / small,
            1.2,
            f"{large:.0f} MB, {small:.0f} MB",
        )
    ]


BENCHMARKS = [own_interval_study, power_study, first_grid, procedure_memory]
