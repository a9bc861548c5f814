"""Growth in n and in replicates, and the cost of a first call."""

import os
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import npri_jax as npri
from benchmarks.harness import Compilations, interleaved, peak_megabytes, python, timed
from benchmarks.races import incomes, run_r
from npri_jax._study.reproduce import published_rows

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
Rows = list[dict[str, Any]]


def _row(measure: str, value: float, limit: float, detail: str = "", at_least: bool = False) -> dict[str, Any]:
    met = value >= limit if at_least else value <= limit
    return {
        "measure": measure,
        "value": float(value),
        "target": f"{'≥' if at_least else '≤'} {limit}",
        "met": bool(met),
        "detail": detail,
    }


def growth() -> Rows:
    samples, rows = [incomes(10**6), incomes(10**7)], []
    for index in BUILT_IN:
        calls = [lambda x=x, index=index: (npri.estimate(index, x), npri.standard_error(index, x)) for x in samples]
        small, large = interleaved(calls, 7, pause=0)
        rows.append(
            _row(f"{index}: time at n = 1e7 over 1e6", large / small, 14, f"{small * 1e3:.0f} ms, {large * 1e3:.0f} ms")
        )
    return [*rows, _row("peak GB over all of these", peak_megabytes() / 1024, 2)]


def first_call() -> Rows:
    programs = ["import jax", "import npri_jax as npri; print(npri.estimate(npri.Gini(), [1, 2, 3]))"]
    bare, ours = interleaved([lambda program=program: python("-c", program) for program in programs], 9)
    compilations = Compilations()
    for n in np.unique(np.geomspace(100, 10**5, 200).astype(int)):
        for index in (npri.Gini(), npri.SCV(), npri.Indicator(0.3)):
            npri.estimate(index, incomes(n))
    return [
        _row("import and a first Gini, over importing JAX", ours / bare, 2, f"{ours:.2f} s, {bare:.2f} s"),
        _row("compilations for 200 lengths", compilations.count, 10),
    ]


def reproduce() -> Rows:
    """R would take hours, so it runs a few replicates of every cell and the time is scaled up."""
    cells = published_rows()
    few = [1 if cell["table"] == "mc_m_alpha" and cell["n"] == "50" else 50 for cell in cells]
    seconds = run_r([(c["population"], c["index"], c["n"], count) for c, count in zip(cells, few, strict=True)])[:, 0]
    in_r = seconds @ (np.array([int(cell["replicates"]) for cell in cells]) / few)
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NPRI_CACHE_DIR": cache}
        cold, cached = (timed(lambda: python("-m", "npri_jax", "reproduce", env=environment)).seconds for _ in range(2))
    detail = f"R {in_r:.0f} s, cold {cold:.1f} s, with the cache {cached:.1f} s"
    return [_row("the paper's tables: R over a cold npri reproduce", in_r / cold, 20, detail, at_least=True)]


def long_study() -> Rows:
    def study(replicates: int, checkpoint: Path | None = None) -> npri.Study:
        return npri.simulate(
            "gini", "gamma:3", 10, n_replicates=replicates, key=0, checkpoint=checkpoint, progress=False
        )

    study(10**6)
    small = peak_megabytes()
    with tempfile.TemporaryDirectory() as folder:
        calls = [lambda: study(10**8), lambda: study(10**8, Path(folder, str(time.time_ns())))]
        plain, saving = interleaved(calls, 7, pause=0)
    return [
        _row(
            "peak memory, 1e8 over 1e6 replicates of n = 10",
            peak_megabytes() / small,
            1.2,
            f"{peak_megabytes():.0f} MB, {small:.0f} MB",
        ),
        _row("time with a checkpoint over time without", saving / plain, 1.05, f"{saving:.2f} s, {plain:.2f} s"),
    ]


MEASURES = [growth, first_call, reproduce, long_study]
