"""The tables of docs/coverage.md: `python -m benchmarks.coverage [TABLE ...]`.

All are studies by `simulate`, but for `designs`, `weighted_tails` and `domains`. Those
need strata, weights or clusters of unequal sizes, and so draw their own samples.
tests/inference/test_coverage.py holds parts of each kind.
"""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import npri_jax as npri
from npri_jax._study.plan.forms import parse_population

GINI = npri.Gini()
SAMPLES = 2000
"""In each cell of the tables that draw their own."""
REPLICATES = 4000
"""In each cell of a study."""
METHODS = [
    "studentized",
    "jackknife",
    "delta",
    "bca",
    "basic",
    "percentile",
    "parametric",
    "gamma-exact",
]
GENERAL = ["studentized", "jackknife", "delta"]
TAILS = ["gamma:3", "lognormal:1", "pareto:3", "pareto:1.5", "singh-maddala:2.8,1.7"]
Row = dict[str, Any]


class Case(NamedTuple):
    x: np.ndarray
    """A sample in each row."""
    options: dict[str, Any]


def _clustered(
    sizes: list[int], per_stratum: int = 0, correlation: float = 0.0
) -> Case:
    """Gamma(3) values whose normal scores have this correlation within a cluster."""
    rng = np.random.default_rng(len(sizes))
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(SAMPLES, len(sizes)))[:, clusters]
    own = rng.normal(size=(SAMPLES, len(clusters)))
    x = stats.gamma(3).ppf(
        special.ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)
    )
    return Case(
        x,
        {
            "clusters": clusters,
            "strata": clusters // per_stratum if per_stratum else None,
        },
    )


def _weighted(sigma: float) -> Case:
    rng = np.random.default_rng(1)
    return Case(
        rng.gamma(3, size=(SAMPLES, 100)),
        {"weights": rng.lognormal(0, sigma, (SAMPLES, 100))},
    )


DESIGNS: dict[str, Callable[[], Case]] = {
    **{
        f"{h} strata of 2 clusters of 10": lambda h=h: _clustered([10] * 2 * h, 2)
        for h in (2, 4, 8, 15)
    },
    "one cluster of 100 and 14 of 5, correlated 0.3": lambda: _clustered(
        [100] + [5] * 14, correlation=0.3
    ),
    "n = 100, lognormal(1) weights": lambda: _weighted(1),
    "n = 100, lognormal(2) weights": lambda: _weighted(2),
}


def covers(result: npri.ConfidenceInterval, truth: Any) -> float:
    return 100 * float(np.mean((result.low <= truth) & (truth <= result.high)))


def design_row(name: str, n_resamples: int = 999) -> Row:
    x, options = DESIGNS[name]()
    truth = npri.population_value(GINI, npri.Gamma(3))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        default = npri.confidence_interval(GINI, x, n_resamples=n_resamples, **options)
        others = {
            m: covers(npri.confidence_interval(GINI, x, method=m, **options), truth)
            for m in ("jackknife", "delta")
        }
    share = 100 * float(np.mean(default.method == "studentized"))
    return {
        "sample": name,
        "default": covers(default, truth),
        "of which studentized": share,
    } | others


def designs() -> Iterator[Row]:
    return map(design_row, DESIGNS)


def domain_row(index: npri.Index, share: float, method: Any = "jackknife") -> Row:
    """20 strata of 6 clusters of 15, with unequal weights. A domain's members crowd
    into some of the clusters."""
    rng = np.random.default_rng(3)
    clusters = np.arange(1800) // 15
    design = npri.Design(1 + clusters // 6 % 3, clusters, clusters // 6)
    found = []
    truth = npri.population_value(index, npri.Gamma(3))
    for _ in range(SAMPLES):
        scores = 0.2**0.5 * rng.normal(size=120)[clusters] + 0.8**0.5 * rng.normal(
            size=1800
        )
        domain = (
            rng.uniform(size=1800) < rng.beta(2 * share, 2 * (1 - share), 120)[clusters]
        )
        x = special.gammaincinv(3, special.ndtr(scores))
        found.append(
            covers(
                npri.confidence_interval(
                    index, x, design=design, domain=domain, method=method
                ),
                truth,
            )
        )
    return {f"{share:.0%} of the rows": float(np.mean(found))}


def domains() -> Iterator[Row]:
    for index in (
        GINI,
        npri.Theil(),
        npri.MeanLogDeviation(),
        npri.Atkinson(0.5),
        npri.Palma(),
        npri.Share(0.9, 1),
    ):
        yield {"index": f"`{index}`"} | domain_row(index, 0.2) | domain_row(index, 0.6)


def _study(indices: Any, populations: Any, sizes: Any, **options: Any) -> list[Row]:
    options = {"n_replicates": REPLICATES, "key": 0} | options
    return npri.simulate(indices, populations, sizes, **options).rows()


def _percent(row: Row, prefix: str, methods: Iterable[str]) -> Row:
    return {method: 100 * row[f"{prefix}_{method}"] for method in methods}


def _cell(row: Row) -> Row:
    return {"population": f"`{row['population']}`", "n": row["n"]}


def methods() -> Iterator[Row]:
    populations = ["gamma:1", "gamma:3", "lognormal:1", "pareto:3", "pareto:1.5"]
    for row in _study(GINI, populations, [10, 34, 200], intervals=METHODS):
        yield _cell(row) | _percent(row, "coverage", METHODS)


def tails() -> Iterator[Row]:
    indices = ["gini", "theil", "share:0.9,1"]
    both = ["studentized", "pareto-tail"]
    for population in TAILS:
        for row in _study(indices, population, [34, 200], intervals=both):
            width = row["width_pareto-tail"] / row["width_studentized"]
            yield _cell(row) | {
                "index": f"`{row['index']}`",
                "studentized": 100 * row["coverage_studentized"],
                "its misses above": 100 * row["missed_high_studentized"],
                "pareto-tail": 100 * row["coverage_pareto-tail"],
                "ratio of widths": f"{width:.2f}",
            }


def ignoring_clusters(x: Any, key: Any) -> tuple[Any, Any]:
    interval = npri.confidence_interval(GINI, x, method="jackknife")
    return interval.low, interval.high


def cluster_rows(
    counts: Iterable[int], correlation: float, **options: Any
) -> list[Row]:
    """For these numbers of clusters of 10."""
    return _study(
        GINI,
        "gamma:3",
        [10 * count for count in counts],
        sampling=npri.ClusterSampling(10, correlation),
        **{"intervals": [*GENERAL, ignoring_clusters]} | options,
    )


def clusters() -> Iterator[Row]:
    for correlation in (0, 0.3):
        for row in cluster_rows([3, 5, 6, 10, 15, 30], correlation):
            sample = {"correlation": f"{correlation:g}", "clusters": row["n"] // 10}
            yield sample | _percent(row, "coverage", [*GENERAL, "ignoring_clusters"])


class MostlyZeros:
    """Gamma(2) values, each of which is zero instead with a chance of 97%."""

    name = "mostly zeros"

    def sample(self, key: Any, shape: tuple[int, ...]) -> Any:
        kept, first, second = jax.random.uniform(key, (3, *shape))
        return -jnp.log((1 - first) * (1 - second)) * (kept < 0.03)

    def population_value(self, index: npri.Index) -> float:
        return 0.97 + 0.03 * 0.375


def zeros() -> Iterator[Row]:
    """Samples of nothing but zeros have no estimate, and are left out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no finite result")
        (row,) = _study(GINI, MostlyZeros(), 100, intervals=GENERAL)
    yield {"samples": row["replicates"]} | _percent(row, "coverage", GENERAL)


def comparison_row(
    population: str, other: str, sizes: tuple[int, int], **options: Any
) -> Row:
    tests = ["jackknife", "studentized"]
    (row,) = _study(
        GINI, population, sizes[0], versus=(other, sizes[1]), tests=tests, **options
    )
    names = dict.fromkeys([f"`{population}`", f"`{other}`"])
    cell = {"population": " and ".join(names), "sizes": "{} and {}".format(*sizes)}
    return cell | _percent(row, "rejection", tests)


def comparisons() -> Iterator[Row]:
    for population in ("gamma:3", "lognormal:1", "pareto:3"):
        for sizes in ((20, 500), (100, 100)):
            yield comparison_row(population, population, sizes)
    twins = "lognormal:1", "gamma:0.89993"  # they have one Gini
    yield comparison_row(*twins, (20, 500))
    yield comparison_row(*reversed(twins), (20, 500))


def weighted_tails() -> Iterator[Row]:
    for population in TAILS:
        law = parse_population(population)
        row: Row = {"population": f"`{population}`"}
        for n in (34, 200):
            weights = np.random.default_rng(0).lognormal(0, 0.7, (SAMPLES, n))
            x = law.sample(2, (SAMPLES, n))
            found = npri.confidence_interval(
                GINI, x, weights=weights, method="pareto-tail", n_resamples=999
            )
            row[f"n = {n}"] = covers(found, npri.population_value(GINI, law))
        yield row


def main() -> None:
    studies = methods, tails, zeros, clusters, comparisons
    others = designs, weighted_tails, domains
    tables = {table.__name__: table for table in (*studies, *others)}
    for name in sys.argv[1:] or tables:
        for number, row in enumerate(tables[name]()):
            header = [list(row), ["---"] * len(row)] if number == 0 else []
            for cells in [
                *header,
                [f"{v:.1f}" if isinstance(v, float) else str(v) for v in row.values()],
            ]:
                print("| " + " | ".join(cells) + " |", flush=True)
        print()


if __name__ == "__main__":
    main()
