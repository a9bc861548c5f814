"""The tables of docs/coverage.md: `python -m benchmarks.coverage [TABLE ...]`.
tests/test_coverage.py holds parts."""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

import npri_jax as npri
from npri_jax._study.forms import parse_population

GINI, SAMPLES = npri.Gini(), 2000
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
TAILS = ["gamma:3", "lognormal:1", "pareto:3", "pareto:1.5", "singh-maddala:2.8,1.7"]
Row = dict[str, Any]


class Case(NamedTuple):
    x: np.ndarray
    """A sample in each row."""
    options: dict[str, Any]
    truth: float = 0.3125


def _clustered(
    sizes: list[int], per_stratum: int = 0, correlation: float = 0.0
) -> Case:
    """Gamma(3) values whose normal scores have this correlation within a cluster."""
    rng, clusters = (
        np.random.default_rng(len(sizes)),
        np.repeat(np.arange(len(sizes)), sizes),
    )
    shared, own = (
        rng.normal(size=(SAMPLES, len(sizes)))[:, clusters],
        rng.normal(size=(SAMPLES, len(clusters))),
    )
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


def _mostly_zeros() -> Case:
    """Samples of nothing but zeros have no estimate."""
    rng = np.random.default_rng(2)
    x = rng.gamma(2, size=(2 * SAMPLES, 100)) * (
        rng.uniform(size=(2 * SAMPLES, 100)) < 0.03
    )
    return Case(x[x.any(1)][:SAMPLES], {}, 0.97 + 0.03 * 0.375)


DESIGNS: dict[str, Callable[[], Case]] = {
    **{
        f"{h} strata of 2 clusters of 10": lambda h=h: _clustered([10] * 2 * h, 2)
        for h in (2, 4, 8, 15)
    },
    **{
        f"{g} clusters of 10": lambda g=g: _clustered([10] * g)
        for g in (3, 5, 6, 10, 15, 30)
    },
    "15 clusters of 10, correlated 0.3": lambda: _clustered([10] * 15, correlation=0.3),
    "one cluster of 100 and 14 of 5, correlated 0.3": lambda: _clustered(
        [100] + [5] * 14, correlation=0.3
    ),
    "n = 100, lognormal(1) weights": lambda: _weighted(1),
    "n = 100, lognormal(2) weights": lambda: _weighted(2),
    "n = 100, 97% zeros": _mostly_zeros,
}


def covers(result: npri.ConfidenceInterval, truth: Any) -> float:
    return 100 * float(np.mean((result.low <= truth) & (truth <= result.high)))


def design_row(name: str) -> Row:
    x, options, truth = DESIGNS[name]()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        default = npri.confidence_interval(GINI, x, n_resamples=999, **options)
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
    rng, clusters = np.random.default_rng(3), np.arange(1800) // 15
    design, found = npri.Design(1 + clusters // 6 % 3, clusters, clusters // 6), []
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


def comparison_row(population: Any, sizes: tuple[int, int], other: Any = None) -> Row:
    x, y = (
        population.sample(0, (SAMPLES, sizes[0])),
        (other or population).sample(1, (SAMPLES, sizes[1])),
    )
    tests = {
        m: npri.compare(GINI, x, y, method=m, n_resamples=999)
        for m in ("jackknife", "studentized")
    }
    rejected = {
        method: 100 * float(np.mean(test.pvalue <= 0.05))
        for method, test in tests.items()
    }
    return {
        "population": f"`{population}`" + f" and `{other}`" * (other is not None),
        "sizes": "{} and {}".format(*sizes),
    } | rejected


def comparisons() -> Iterator[Row]:
    for population in (npri.Gamma(3), npri.LogNormal(1), npri.Pareto(3)):
        yield from (
            comparison_row(population, sizes) for sizes in ((20, 500), (100, 100))
        )
    twins = npri.LogNormal(1), npri.Gamma(0.89993)  # they have one Gini
    yield from (
        comparison_row(first, (20, 500), second)
        for first, second in (twins, twins[::-1])
    )


def methods() -> Iterator[Row]:
    populations = ["gamma:1", "gamma:3", "lognormal:1", "pareto:3", "pareto:1.5"]
    for row in npri.simulate(
        GINI, populations, [10, 34, 200], n_replicates=4000, key=0, intervals=METHODS
    ).rows():
        yield {"population": f"`{row['population']}`", "n": row["n"]} | {
            m: 100 * row[f"coverage_{m}"] for m in METHODS
        }


def tail_figures(
    index: npri.Index, population: str, n: int
) -> tuple[float, float, float]:
    """The coverage of studentized and of pareto-tail, and the ratio of their median
    widths."""
    law = parse_population(population)
    x, truth = law.sample(1, (SAMPLES, n)), npri.population_value(index, law)
    plain, tail = (
        npri.confidence_interval(index, x, method=m, n_resamples=999)
        for m in ("studentized", "pareto-tail")
    )
    return (
        covers(plain, truth),
        covers(tail, truth),
        np.median(tail.high - tail.low) / np.median(plain.high - plain.low),
    )


def tails() -> Iterator[Row]:
    for population in TAILS:
        for n in (34, 200):
            figures = {
                index: tail_figures(index, population, n)
                for index in (GINI, npri.Theil(), npri.Share(0.9, 1))
            }
            cells = {
                f"`{index}`": "{:.1f} → {:.1f} ({:.2f}×)".format(*found)
                for index, found in figures.items()
            }
            law, weights = (
                parse_population(population),
                np.random.default_rng(0).lognormal(0, 0.7, (SAMPLES, n)),
            )
            weighted = npri.confidence_interval(
                GINI,
                law.sample(2, (SAMPLES, n)),
                weights=weights,
                method="pareto-tail",
                n_resamples=999,
            )
            yield (
                {"population": f"`{population}`", "n": n}
                | cells
                | {"weighted Gini": covers(weighted, npri.population_value(GINI, law))}
            )


def main() -> None:
    tables = {
        table.__name__: table
        for table in (methods, tails, designs, domains, comparisons)
    }
    for name in sys.argv[1:] or tables:
        for number, row in enumerate(tables[name]()):
            header = [list(row), ["---"] * len(row)] * (number == 0)
            for cells in [
                *header,
                [f"{v:.1f}" if isinstance(v, float) else str(v) for v in row.values()],
            ]:
                print("| " + " | ".join(cells) + " |", flush=True)
        print()


if __name__ == "__main__":
    main()
