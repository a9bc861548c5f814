"""Intervals under clusters, strata, weights and domains.

`simulate` draws only clusters of one size, so the other tables draw their own samples.
"""

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import npri_jax as npri
from benchmarks.coverage.common import GINI, SAMPLES, Row, covers, percent, study

GENERAL = ["adaptive", "studentized", "jackknife", "delta"]


class Case(NamedTuple):
    x: np.ndarray
    """A sample in each row."""
    options: dict[str, Any]
    law: Any = npri.Gamma(3)


def _correlated(
    rng: np.random.Generator, clusters: np.ndarray, correlation: float, samples: int
) -> np.ndarray:
    """Gamma(3) values whose normal scores have this correlation within a cluster."""
    shared = rng.normal(size=(samples, clusters.max() + 1))[:, clusters]
    own = rng.normal(size=(samples, len(clusters)))
    scores = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    return special.gammaincinv(3, special.ndtr(scores))


def _clustered(
    sizes: list[int], samples: int, per_stratum: int = 0, correlation: float = 0.0
) -> Case:
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    x = _correlated(np.random.default_rng(len(sizes)), clusters, correlation, samples)
    strata = clusters // per_stratum if per_stratum else None
    return Case(x, {"clusters": clusters, "strata": strata})


def _weighted(sigma: float, samples: int) -> Case:
    rng = np.random.default_rng(1)
    x = rng.gamma(3, size=(samples, 100))
    return Case(x, {"weights": rng.lognormal(0, sigma, x.shape)})


def _weighted_tail(samples: int) -> Case:
    law = npri.Pareto(1.5)
    _, options, _ = _weighted(1, samples)
    return Case(law.sample(2, (samples, 100)), options, law)


DESIGNS: dict[str, Callable[[int], Case]] = {
    **{
        f"{h} strata of 2 clusters of 10": functools.partial(
            _clustered, [10] * 2 * h, per_stratum=2
        )
        for h in (2, 4, 8, 15)
    },
    "one cluster of 100 and 14 of 5, correlated 0.3": functools.partial(
        _clustered, [100] + [5] * 14, correlation=0.3
    ),
    "n = 100, lognormal(1) weights": functools.partial(_weighted, 1),
    "n = 100, lognormal(2) weights": functools.partial(_weighted, 2),
    "n = 100, lognormal(1) weights, `pareto:1.5`": _weighted_tail,
}


def design_row(
    name: str,
    methods: Iterable[str] = GENERAL,
    samples: int = SAMPLES,
    n_resamples: int = 999,
) -> Row:
    x, options, law = DESIGNS[name](samples)
    truth = npri.population_value(GINI, law)
    row: Row = {"sample": name}
    for method in methods:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = npri.confidence_interval(
                GINI, x, method=method, n_resamples=n_resamples, **options
            )
        row[method] = covers(found, truth)
    return row


def designs() -> Iterator[Row]:
    return map(design_row, DESIGNS)


def domain_coverage(
    index: npri.Index, share: float, method: Any = "adaptive", samples: int = SAMPLES
) -> float:
    """20 strata of 6 clusters of 15, with unequal weights. A domain's members crowd
    into some of the clusters."""
    rng = np.random.default_rng(3)
    clusters = np.arange(1800) // 15
    design = npri.Design(1 + clusters // 6 % 3, clusters, clusters // 6)
    truth = npri.population_value(index, npri.Gamma(3))
    found = []
    for _ in range(samples):
        (x,) = _correlated(rng, clusters, 0.2, 1)
        draws = rng.uniform(size=1800)
        domain = draws < rng.beta(2 * share, 2 * (1 - share), 120)[clusters]
        interval = npri.confidence_interval(
            index, x, design=design, domain=domain, method=method
        )
        found.append(covers(interval, truth))
    return float(np.mean(found))


def domains() -> Iterator[Row]:
    for index in (GINI, npri.Theil(), npri.Palma(), npri.Share(0.9, 1)):
        yield {"index": f"`{index}`"} | {
            f"{share:.0%} of the rows": domain_coverage(index, share)
            for share in (0.2, 0.6)
        }


def ignoring_clusters(x: Any, key: Any) -> tuple[Any, Any]:
    interval = npri.confidence_interval(GINI, x)
    return interval.low, interval.high


def cluster_rows(
    population: str, counts: Iterable[int], correlation: float, **options: Any
) -> list[Row]:
    """For these numbers of clusters of 10."""
    sampling = npri.ClusterSampling(10, correlation)
    sizes = [10 * count for count in counts]
    return study(GINI, population, sizes, sampling=sampling, **options)


def clusters() -> Iterator[Row]:
    intervals = [*GENERAL, ignoring_clusters]
    for population in ("gamma:3", "pareto:2"):
        for row in cluster_rows(population, [3, 6, 15, 30], 0.3, intervals=intervals):
            sample = {"population": f"`{population}`", "clusters": row["n"] // 10}
            yield sample | percent(row, "coverage", [*GENERAL, "ignoring_clusters"])
