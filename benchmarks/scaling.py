"""Growth in n and in replicates."""

import functools
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

import npri_jax as npri
from benchmarks.harness import Rows, interleaved, measure, peak_megabytes, timed
from benchmarks.races import BUILT_IN, incomes


def growth() -> Rows:
    samples = [incomes(10**6), incomes(10**7)]
    rows = []
    for index in BUILT_IN:
        calls = [
            lambda x=x, index=index: (
                npri.estimate(index, x),
                npri.standard_error(index, x),
            )
            for x in samples
        ]
        small, large = interleaved(calls, 7, pause=0)
        rows.append(
            measure(
                f"{index}: time at n = 1e7 over 1e6",
                large / small,
                14,
                f"{small * 1e3:.0f} ms, {large * 1e3:.0f} ms",
            )
        )
    return [*rows, measure("peak GB over all of these", peak_megabytes() / 1024, 2)]


def wide_jobs() -> Rows:
    """Jobs with as many points, zeros or columns as others have rows."""
    gini = npri.Gini()

    def whole_curve(n: int) -> Callable[[], None]:
        x = incomes(n)
        shares = np.cumsum(np.sort(x)) / x.sum()
        points = np.arange(1, n + 1) / n
        return lambda: assert_allclose(npri.lorenz(x, points).estimate, shares)

    def sparse_interval(n: int) -> Callable[[], None]:
        matrix = sparse.csr_array(([5.0, 1, 3], ([0, 0, 1], [0, 7, 2])), shape=(2, n))
        dense = npri.estimate(gini, matrix.toarray())
        return lambda: assert_allclose(
            npri.confidence_interval(gini, matrix).estimate, dense
        )

    def wide_file(n: int) -> Callable[[], None]:
        table = incomes(200 * n).reshape(200, n).round(2)
        path = Path(folder, f"{n}.csv")
        header = ",".join(f"v{j}" for j in range(n))
        np.savetxt(path, table, "%.2f", ",", header=header, comments="")
        return lambda: assert_allclose(
            npri.analyze(path, "v7", gini, interval="delta").rows()[0]["estimate"],
            npri.estimate(gini, table[:, 7]),
        )

    rows = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # three entries give no interval its level
        for job in (whole_curve, sparse_interval, wide_file):
            calls = [job(10_000), job(100_000)]
            first = timed(calls[0]).seconds
            small, large = interleaved(calls, 3)
            name = f"{job.__name__}: time at 100,000 over 10,000"
            detail = f"{small:.3f} s, {large:.3f} s; the first call {first:.2f} s"
            rows.append(measure(name, large / small, 10, detail))
    return rows


def study_growth() -> Rows:
    rows = []
    for index in ("shannon", "power:1.7", "power:0.5"):

        def study(n: int, index: str = index) -> None:
            row = npri.simulate(
                index, "gamma:3", n, n_replicates=2_048_000 // n, key=0
            ).rows()[0]
            assert abs(row["bias"]) < 4 * row["bias_mcse"]

        small, large = interleaved([lambda: study(50), lambda: study(1000)], 7)
        detail = f"{large / 2.048e-3:.0f} ns, {small / 2.048e-3:.0f} ns"
        rows.append(
            measure(
                f"{index} study: an observation at n = 1,000 over 50",
                large / small,
                2,
                detail,
            )
        )
    return rows


def pair_intervals() -> Rows:
    x = incomes(20_000)
    indices = [index for index in BUILT_IN if index.order == 2]
    for index in indices:
        ours, theirs = (
            npri.confidence_interval(index, x, method=method)
            for method in ("studentized", "jackknife")
        )
        assert_allclose(
            [ours.low, ours.high],
            [theirs.low, theirs.high],
            atol=0.3 * theirs.standard_error + 1e-14,
        )
    interval = functools.partial(npri.confidence_interval, x=x, method="studentized")
    gini, *others = interleaved(
        [functools.partial(interval, index) for index in indices], 3
    )
    return [
        measure(
            f"{index}: studentized interval at n = 20,000, over the Gini's",
            own / gini,
            3,
            f"{own:.2f} s, {gini:.2f} s",
        )
        for index, own in zip(indices[1:], others, strict=True)
    ]


def long_study() -> Rows:
    def study(replicates: int, checkpoint: Path | None = None) -> npri.Study:
        return npri.simulate(
            "gini",
            "gamma:3",
            10,
            n_replicates=replicates,
            key=0,
            checkpoint=checkpoint,
            progress=False,
        )

    study(10**6)
    small = peak_megabytes()
    with tempfile.TemporaryDirectory() as folder:
        calls = [
            lambda: study(10**8),
            lambda: study(10**8, Path(folder, str(time.time_ns()))),
        ]
        plain, saving = interleaved(calls, 7, pause=0)
    return [
        measure(
            "peak memory, 1e8 over 1e6 replicates of n = 10",
            peak_megabytes() / small,
            1.2,
            f"{peak_megabytes():.0f} MB, {small:.0f} MB",
        ),
        measure(
            "time with a checkpoint over time without",
            saving / plain,
            1.05,
            f"{saving:.2f} s, {plain:.2f} s",
        ),
    ]


MEASURES = [wide_jobs, growth, study_growth, pair_intervals, long_study]
