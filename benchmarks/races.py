"""The races against peers. Each is run in a process of its own."""

import importlib
import itertools
import math
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from benchmarks.harness import Race, Timed, Unavailable

REPLICATES = 50_000
N = 50
SHAPE = 3.0
BUILT_IN = [
    npri.Gini(),
    npri.MthGini(3),
    npri.ExtendedGini(4, 1, 2),
    npri.LinearOrderStatistic([-1, 0, 1]),
    npri.SCV(),
    npri.Power(0.5),
    npri.Shannon(),
    npri.Product(),
    npri.Asymmetric(1, 2),
    npri.Indicator(0.3),
    npri.Maximum(),
    npri.Minimum(),
    npri.Linear(),
]
SEVEN = [
    npri.Gini(),
    npri.SCV(),
    npri.Power(0.5),
    npri.Maximum(),
    npri.Minimum(),
    npri.Product(),
    npri.Asymmetric(1, 1),
]


def optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise Unavailable(
            f'{error.name} is not installed: pip install ".[bench]"'
        ) from None


def run_r(cells: list[tuple[str, str, int, int]]) -> np.ndarray:
    """For each (population, index, n, replicates): seconds, the mean estimate and its
    standard error."""
    if shutil.which("Rscript") is None:
        raise Unavailable("R is not installed: apt-get install r-base-core")
    lines = "".join("|".join(map(str, cell)) + "\n" for cell in cells)
    output = subprocess.check_output(
        ["Rscript", Path(__file__).with_name("paper_way.R")], input=lines, text=True
    )
    return np.array(
        [line.replace("NA", "nan").split() for line in output.splitlines()], float
    )


def incomes(size: Any) -> np.ndarray:
    return np.random.default_rng(0).standard_gamma(SHAPE, size)


def numpy_gini(x: np.ndarray, axis: int = -1) -> np.ndarray:
    n = x.shape[-1]
    return np.sort(x) @ np.arange(1.0 - n, n, 2) / ((n - 1) * x.sum(-1))


def equal(ours: Any, theirs: Any) -> None:
    assert_allclose(ours, theirs, rtol=1e-10)


def _numpy_study(seven: bool) -> np.ndarray:
    if not seven:
        return numpy_gini(incomes((REPLICATES, N)))[None]
    out = []
    for block in np.split(incomes((REPLICATES, N)), 100):
        x = block.T.copy()
        roots = np.sqrt(x)
        scv = 0
        power = 0
        for shift in range(1, N):
            both = x[shift:] + x[:-shift]
            scv = scv + ((x[shift:] - x[:-shift]) ** 2 / both).sum(0)
            power = power + ((roots[shift:] + roots[:-shift]) * np.sqrt(both)).sum(0)
        scale = (N - 1) * x.sum(0)
        out.append([numpy_gini(block), scv / scale, power / (scale * math.sqrt(2))])
    return np.concatenate(out, axis=1)


def _moments(estimates: np.ndarray) -> np.ndarray:
    means = estimates.mean(1)
    deviations = estimates.std(1)
    if len(estimates) > 1:
        means = [*means, (1 + means[0]) / 2, 1 - means[0], 1 - means[1], 1 - means[1]]
        deviations = [
            *deviations,
            deviations[0] / 2,
            deviations[0],
            deviations[1],
            deviations[1],
        ]
    return np.transpose([means, deviations])


def _simulate(indices: list[npri.Index]) -> Callable[[], npri.Study]:
    return lambda: npri.simulate(
        indices, npri.Gamma(SHAPE), N, n_replicates=REPLICATES, key=0, progress=False
    )


def _study(work: str, target: float, seven: bool, with_numba: bool = True) -> Race:
    def peers() -> dict[str, Callable[[], Any]]:
        found = {"NumPy": lambda: _moments(_numpy_study(seven))}
        if with_numba:
            numba = optional("benchmarks.numba_peers")
            rngs = numba.generators(0)
            found["parallel Numba"] = lambda: _moments(
                numba.study(rngs, SHAPE, N, REPLICATES, seven)
            )
        return found

    def check(ours: npri.Study, theirs: np.ndarray) -> None:
        for row, (mean, deviation) in zip(ours.rows(), theirs, strict=True):
            assert_allclose(
                row["true_value"] + row["bias"],
                mean,
                atol=4 * math.sqrt(2) * row["bias_mcse"],
            )
            assert_allclose(
                row["rmse"], deviation, atol=4 * math.sqrt(2) * row["rmse_mcse"]
            )

    return Race(work, target, _simulate(SEVEN if seven else SEVEN[:1]), peers, check)


def gini_study() -> Race:
    return _study("Gini study, 50,000 × n = 50", 2.5, seven=False)


def numpy_study() -> Race:
    return _study("Gini study, 50,000 × n = 50", 1, seven=False, with_numba=False)


def seven_study() -> Race:
    return _study("seven-index study, 50,000 × n = 50", 1.5, seven=True)


def r_study() -> Race:
    def in_r() -> Timed:
        seconds, mean, error = run_r([(f"gamma:{SHAPE}", "gini", N, 1000)])[0]
        return Timed((mean, error), float(seconds) * REPLICATES / 1000)

    def check(ours: npri.Study, theirs: tuple[float, float]) -> None:
        assert_allclose(
            ours.rows()[0]["true_value"] + ours.rows()[0]["bias"],
            theirs[0],
            atol=4.1 * theirs[1],
        )

    return Race(
        "Gini study, per replicate",
        3000,
        _simulate(SEVEN[:1]),
        lambda: {"R with combn": in_r},
        check,
        7,
    )


def scv_batch() -> Race:
    x = incomes((REPLICATES, N))

    def peers() -> dict[str, Callable[[], Any]]:
        numba = optional("benchmarks.numba_peers")
        return {"parallel Numba": lambda: numba.scv_batch(x)}

    return Race(
        "SCV of a 50,000 × 50 batch",
        None,
        lambda: npri.estimate(npri.SCV(), x),
        peers,
        equal,
    )


def scv_large() -> Race:
    x = incomes(10**5)

    def peers() -> dict[str, Callable[[], Any]]:
        numba = optional("benchmarks.numba_peers")
        return {"parallel Numba, all pairs": lambda: numba.scv_all_pairs(x)}

    return Race(
        "SCV, n = 1e5", None, lambda: npri.estimate(npri.SCV(), x), peers, equal, 7
    )


def gini_numpy() -> Race:
    x = incomes(10**6)
    peers = {"np.sort and a dot product": lambda: numpy_gini(x)}
    return Race(
        "Gini, n = 1e6",
        0.7,
        lambda: npri.estimate(npri.Gini(), x),
        lambda: peers,
        equal,
    )


def gini_pysal() -> Race:
    x = incomes(10**6)

    def peers() -> dict[str, Callable[[], Any]]:
        gini = optional("inequality.gini").Gini
        return {"PySAL": lambda: gini(x).g}

    return Race(
        "plug-in Gini, n = 1e6",
        None,
        lambda: npri.estimate(npri.Gini(), x, unbiased=False),
        peers,
        equal,
    )


def gini_lmo() -> Race:
    x = incomes(10**6)

    def peers() -> dict[str, Callable[[], Any]]:
        l_variation = optional("lmo").l_variation
        return {"Lmo": lambda: l_variation(x)}

    return Race("Gini, n = 1e6", 1, lambda: npri.estimate(npri.Gini(), x), peers, equal)


def custom_triple() -> Race:
    x = incomes(300)

    def g(a: Any, b: Any, c: Any, xp: Any = jnp) -> Any:
        return xp.sqrt((a - b) ** 2 + (b - c) ** 2 + (a - c) ** 2)

    def peers() -> dict[str, Callable[[], Any]]:
        tensor = np.array(list(itertools.combinations(range(300), 3))).T.copy()
        # In cache, which doubles NumPy's speed.
        blocks = np.array_split(tensor, 200, axis=1)

        def by_numpy() -> float:
            return sum(g(*map(x.take, block), np).sum() for block in blocks) / (
                tensor.size * 1.5 * x.mean()
            )

        return {"NumPy, prebuilt index tensor": by_numpy}

    index = npri.Custom(g, 3, 1.5)
    return Race(
        "custom kernel, m = 3, n = 300",
        3,
        lambda: npri.estimate(index, x),
        peers,
        equal,
    )


def _bootstrap(
    work: str, target: float, method: str, n: int, resamples: int, rounds: int
) -> Race:
    x = incomes(n)

    def by_scipy() -> Any:
        return stats.bootstrap(
            (x,),
            numpy_gini,
            n_resamples=resamples,
            method=method,
            batch=2**18 // n,
            rng=0,
        )

    def check(ours: Any, theirs: Any) -> None:
        # A 2.5% quantile of B normal draws has a standard error of 2.7 σ / √B.
        slack = 4 * math.sqrt(2) * 2.7 * ours.standard_error / math.sqrt(resamples)
        assert_allclose([ours.low, ours.high], theirs.confidence_interval, atol=slack)

    def ours() -> Any:
        return npri.confidence_interval(
            npri.Gini(), x, method=method, n_resamples=resamples
        )

    return Race(
        work, target, ours, lambda: {"scipy.stats.bootstrap": by_scipy}, check, rounds
    )


def percentile() -> Race:
    return _bootstrap(
        "Gini percentile bootstrap, n = 2,000, B = 5,000",
        3,
        "percentile",
        2000,
        5000,
        15,
    )


def bca() -> Race:
    return _bootstrap("Gini BCa, n = 20,000, B = 1,000", 20, "bca", 20_000, 1000, 5)


def fit_test() -> Race:
    x = incomes(34)

    def by_scipy() -> Any:
        return stats.goodness_of_fit(
            stats.gamma, x, known_params={"loc": 0}, n_mc_samples=5000, rng=0
        )

    def check(ours: Any, theirs: Any) -> None:
        assert_allclose(ours.ad.statistic, theirs.statistic, rtol=1e-9)
        assert_allclose(ours.ad.pvalue, theirs.pvalue, atol=4 * math.sqrt(0.5 / 5000))

    def ours() -> Any:
        return npri.goodness_of_fit(x, n_resamples=5000)

    return Race(
        "gamma goodness of fit, n = 34, B = 5,000",
        10,
        ours,
        lambda: {"scipy.stats.goodness_of_fit": by_scipy},
        check,
        7,
    )


RACES = [
    gini_study,
    numpy_study,
    seven_study,
    r_study,
    scv_batch,
    scv_large,
    gini_numpy,
    gini_pysal,
    gini_lmo,
    custom_triple,
    percentile,
    bca,
    fit_test,
]
