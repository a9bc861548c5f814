"""Summaries of samples that need not fit in memory: arrays, Dask and files."""

import functools
import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import npri_jax as npri
from benchmarks import harness
from benchmarks.harness import Race, Rows, interleaved, measure, peak_megabytes, timed

N = 10**8
CHUNK = 4 * 10**6
GINI = npri.Gini()
SIGMA = 0.8


def incomes(n: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).lognormal(10, SIGMA, n)


def gini_of_sorted(x: np.ndarray) -> float:
    n = len(x)
    return (2 * (np.arange(n) @ x) / x.sum() - (n - 1)) / (n - 1)


def summary_against_sort() -> Race:
    x = incomes(N)

    def check(summary: npri.Summary, ordered: np.ndarray) -> None:
        error = npri.estimate(GINI, summary) - gini_of_sorted(ordered)
        assert abs(error) <= summary.error_bound(GINI) < 1e-7

    return Race(
        "summary of 1e8 values",
        2,
        lambda: npri.summarize(x),
        lambda: {"np.sort": lambda: np.sort(x)},
        check,
        rounds=5,
    )


def summary_costs() -> Rows:
    x = incomes(N // 4)
    weights = np.random.default_rng(1).uniform(0.5, 3, len(x))
    with_zeros = x * (weights > 0.6)
    with_debts = x - 5000
    summary = npri.summarize(x)
    calls = {
        "with zeros": lambda: npri.summarize(with_zeros),
        "with debts": lambda: npri.summarize(with_debts, allow_negative=True),
        "with weights": lambda: npri.summarize(x, weights),
    }
    plain, *others = interleaved([lambda: npri.summarize(x), *calls.values()], 5)
    rows = [
        measure(
            f"summary {name}, over one without",
            own / plain,
            None,
            f"{1e9 * own / len(x):.1f} ns, {1e9 * plain / len(x):.1f} ns for a value",
        )
        for name, own in zip(calls, others, strict=True)
    ]
    of_summaries = {
        "adding two summaries": lambda: summary + summary,
        "the Gini's interval from one": lambda: npri.confidence_interval(GINI, summary),
    }
    for name, call in of_summaries.items():
        (seconds,) = interleaved([call], 9)
        rows.append(measure(f"{name}, ms", 1e3 * seconds, None, repr(summary)))
    return rows


def summary_accuracy() -> Rows:
    """The error of each index, over three kinds of sample, with and without weights."""
    plain = incomes(10**6)
    heaped = plain.copy()
    heaped[:200_000] = 15_080
    heaped[200_000:500_000] = heaped[200_000:500_000].round(-3).clip(1000)
    narrow = np.random.default_rng(2).gamma(10_000, size=len(plain))
    some_weights = np.random.default_rng(1).lognormal(0, 0.7, len(plain))
    indices = [GINI, npri.Theil(), npri.Share(0.9, 1), npri.Palma(), npri.SCV()]
    indices += [npri.Indicator(0.3), npri.QuantileRatio(0.9, 0.1)]

    def error_and_bound(index: npri.Index, x: np.ndarray, weights: Any) -> list[float]:
        summary = npri.summarize(x, weights)
        error = npri.estimate(index, summary) - npri.estimate(index, x, weights=weights)
        try:
            return [abs(error), summary.error_bound(index)]
        except npri.InputError:
            return [abs(error), np.nan]

    rows = []
    for name, x in {"lognormal": plain, "heaped": heaped, "narrow": narrow}.items():
        for index in indices:
            both = [error_and_bound(index, x, own) for own in (None, some_weights)]
            error, bound = np.max(both, axis=0)
            detail = f"error {error:.1e}, bound {bound:.1e}"
            title = f"{index}, {name}: error over bound"
            limit = None if np.isnan(bound) else 1
            rows.append(measure(title, error / bound, limit, detail))
    return rows


@contextmanager
def _two_workers() -> Iterator[Any]:
    import distributed

    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def summaries_through_dask() -> Rows:
    """The workers draw their chunks, and that is part of the time."""
    import dask.array as da

    truth = npri.population_value(GINI, npri.LogNormal(SIGMA))

    def summarize(n: int) -> None:
        x = da.random.default_rng(0).lognormal(10, SIGMA, n, chunks=CHUNK)
        summary = npri.summarize(x)
        assert summary.n == n
        error = npri.standard_error(GINI, summary)
        assert abs(npri.estimate(GINI, summary) - truth) < 4 * error

    with _two_workers() as client:
        summarize(4 * CHUNK)  # the workers import the library
        small, large = interleaved([lambda: summarize(N), lambda: summarize(10 * N)], 3)
        peaks = [peak_megabytes(), *client.run(peak_megabytes).values()]
    return [
        measure(
            "Dask: time for 1e9 values over 1e8",
            large / small,
            11,
            f"{large:.1f} s, {small:.2f} s",
        ),
        measure(
            "Dask: peak MB of any process",
            max(peaks),
            1000,
            "client and workers: " + ", ".join(f"{peak:.0f}" for peak in peaks),
        ),
    ]


def _polars_gini(path: str) -> float:
    import polars as pl

    x = pl.col("income")
    n = pl.len().cast(pl.Float64)
    ranks = pl.int_range(pl.len()).cast(pl.Float64)
    gini = (2 * x.sort().dot(ranks) / x.sum() - (n - 1)) / (n - 1)
    return pl.scan_parquet(path).select(gini).collect().item()


def _polars_with_numpy(path: str) -> float:
    import polars as pl

    x = pl.read_parquet(path)["income"].to_numpy(writable=True)
    x.sort()
    return gini_of_sorted(x)


def _streamed(path: str, *flags: str) -> dict[str, Any]:
    """The command's work, without its start-up."""
    options = dict(zip(flags[::2], flags[1::2], strict=True))
    analysis = npri.analyze(path, "income", "gini", stream=True, **options)
    return analysis.rows()[0]


def stream_alone(path: str, *flags: str) -> None:
    """For a process of its own, whose peak memory is then that of the stream."""
    import pandas  # noqa: F401

    seconds = timed(lambda: _streamed(path, *flags)).seconds
    print(json.dumps([seconds, peak_megabytes()]))


def _in_a_process(path: str, *flags: str) -> tuple[float, float]:
    program = "import sys, benchmarks.large_data as b; b.stream_alone(*sys.argv[1:])"
    return json.loads(harness.python("-c", program, path, *flags))


def _write_parquet(path: str, n: int, with_columns: bool = False) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def part(seed: int) -> pa.Table:
        rng = np.random.default_rng([seed, 1])
        columns = {"income": incomes(10**6, seed)}
        if with_columns:
            columns["weight"] = rng.uniform(0.5, 3, 10**6)
            columns["region"] = pa.array(rng.integers(0, 50, 10**6)).cast(pa.string())
        return pa.table(columns)

    with pq.ParquetWriter(path, part(0).schema) as writer:
        for seed in range(n // 10**6):
            writer.write_table(part(seed))


def stream_against_polars() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "incomes.parquet"))
        _write_parquet(path, N)
        _, peak = _in_a_process(path)
        row = _streamed(path)
        peers = {"Polars": _polars_gini, "Polars with NumPy's sort": _polars_with_numpy}
        for peer in peers.values():
            assert abs(row["estimate"] - peer(path)) <= row["error_bound"] < 1e-7
        calls = [lambda own=own: own(path) for own in (_streamed, *peers.values())]
        ours, *theirs = interleaved(calls, 5)
    rows = [
        measure(
            f"exact Gini in {name}, over --stream: 1e8 rows of Parquet",
            seconds / ours,
            2 if name == "Polars" else None,
            f"{seconds:.2f} s, {ours:.2f} s",
            at_least=True,
        )
        for name, seconds in zip(peers, theirs, strict=True)
    ]
    return [*rows, measure("peak MB of that stream", peak, 1000)]


def stream_costs() -> Rows:
    import polars as pl

    n = N // 4
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        parquet = str(Path(folder, "incomes.parquet"))
        text = str(Path(folder, "incomes.csv"))
        _write_parquet(parquet, n, with_columns=True)
        pl.scan_parquet(parquet).sink_csv(text, float_precision=2)
        jobs = {
            "Parquet, --weights": (parquet, "weights", "weight"),
            "Parquet, --where": (parquet, "where", "region=1*"),
            "Parquet, --by with 50 groups": (parquet, "by", "region"),
            "CSV of three columns": (text,),
        }
        for name, arguments in jobs.items():
            seconds, peak = _in_a_process(*arguments)
            detail = f"2.5e7 rows, peak {peak:.0f} MB"
            rows.append(measure(f"{name}: ns a row", 1e9 * seconds / n, None, detail))
    return rows


def default_on_a_large_file() -> Rows:
    """What the default interval adds to the t interval that it widens."""
    jobs: dict[str, dict[str, Any]] = {
        "default indices": {},
        "standard indices": {"indices": "standard"},
        "--weights": {"weights": "weight"},
        "--by with 50 groups": {"by": "region"},
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "incomes.parquet"))
        _write_parquet(path, 2 * 10**6, with_columns=True)
        for name, options in jobs.items():
            default = functools.partial(npri.analyze, path, "income", **options)
            plain = functools.partial(default, interval="jackknife")
            assert default().rows()[0]["high"] > plain().rows()[0]["high"] - 1e-12
            slow, quick = interleaved([default, plain], 3)
            label = f"analyze, 2e6 rows, {name}: default over jackknife"
            rows.append(
                measure(label, slow / quick, 1.5, f"{slow:.2f} s, {quick:.2f} s")
            )
    return rows


BENCHMARKS = [
    summary_against_sort,
    summary_costs,
    summary_accuracy,
    summaries_through_dask,
    stream_against_polars,
    stream_costs,
    default_on_a_large_file,
]
