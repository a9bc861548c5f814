"""What a user waits for the first time: imports, tracing and compilation, each in a new
process with no cache."""

import json
import os
import statistics
import tempfile
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import npri_jax as npri
from benchmarks.harness import Compilations, Rows, interleaved, measure, python, timed
from benchmarks.races import incomes, run_r
from npri_jax._study.reproduce import published_rows

SIZES = list(range(10, 101, 10))


def _seconds(setup: str, *statements: str) -> list[float]:
    """Of each statement alone, as the median over new processes."""
    template = (
        "import time\n{}\nstarted = time.perf_counter()\n{}\n"
        "print(time.perf_counter() - started)"
    )
    rounds = [
        [float(python("-c", template.format(setup, line))) for line in statements]
        for _ in range(3)
    ]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def _study(index: str, sizes: list[int]) -> str:
    """It checks its own table: the estimator is unbiased."""
    rows = (
        f"npri.simulate({index!r}, 'gamma:3', {sizes}, n_replicates=5000, key=0).rows()"
    )
    return f"assert all(abs(row['bias']) < 4 * row['bias_mcse'] for row in {rows})"


def first_call() -> Rows:
    programs = ["npri.estimate(npri.Gini(), [1, 2, 3])", _study("gini", SIZES)]
    programs = [
        "import jax",
        *(f"import npri_jax as npri; {program}" for program in programs),
    ]
    bare, ours, study = interleaved(
        [lambda program=program: python("-c", program) for program in programs], 7
    )
    compilations = Compilations()
    for n in np.unique(np.geomspace(100, 10**5, 200).astype(int)):
        for index in (npri.Gini(), npri.SCV(), npri.Indicator(0.3)):
            npri.estimate(index, incomes(n))
    return [
        measure(
            "import and a first Gini, over importing JAX",
            ours / bare,
            2,
            f"{ours:.2f} s, {bare:.2f} s",
        ),
        measure(
            "import and a Gini study of 10 sizes, over that",
            study / bare,
            2,
            f"{study:.2f} s, {bare:.2f} s",
        ),
        measure("compilations for 200 lengths", compilations.count, 10),
    ]


def first_study() -> Rows:
    rows = []
    for index in ("gini", "scv", "shannon"):
        one, ten = _seconds(
            "import npri_jax as npri", _study(index, [50]), _study(index, SIZES)
        )
        rows.append(
            measure(
                f"{index}: first study of 10 sizes over 1",
                ten / one,
                2,
                f"{ten:.2f} s, {one:.2f} s",
            )
        )
    return rows


def first_gradient() -> Rows:
    setup = (
        "import jax, numpy as np, npri_jax as npri; "
        "jax.config.update('jax_enable_x64', True); jax.devices()\ngradient = "
        "jax.jit(jax.grad(lambda x: npri.estimate(npri.SCV(), x)))"
    )
    small, large = _seconds(
        setup, *(f"gradient.lower(np.ones({n})).compile()" for n in (50, 10**5))
    )
    return [
        measure(
            "compiling SCV's gradient, n = 1e5 over 50",
            large / small,
            4,
            f"{large:.2f} s, {small:.2f} s",
        )
    ]


def _survey(folder: str) -> Path:
    """laeken's eusilc if NPRI_DATA holds it, or else simulated incomes in regions of
    its sizes."""
    path = Path(os.environ.get("NPRI_DATA", folder), "eusilc.csv")
    if not path.exists():
        regions = np.repeat(
            np.arange(9), [549, 1078, 2804, 924, 2295, 1317, 2805, 2322, 733]
        )
        columns = [
            incomes(len(regions)),
            np.random.default_rng(1).uniform(350, 1000, len(regions)),
            regions,
        ]
        path = Path(folder, "simulated.csv")
        np.savetxt(
            path,
            np.transpose(columns),
            "%.10g",
            ",",
            header="eqIncome,rb050,db040",
            comments="",
        )
    return path


def analyze() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        path = _survey(folder)
        tables = {}

        def run(*flags: str) -> None:
            arguments = (
                "--column",
                "eqIncome",
                "--weights",
                "rb050",
                "--by",
                "db040",
                "--format",
                "json",
                "--no-cache",
            )
            tables[flags] = json.loads(
                python("-m", "npri_jax", "analyze", str(path), *arguments, *flags)
            )

        default, jackknife = interleaved(
            [run, lambda: run("--interval", "jackknife")], 3
        )
    for ours, theirs in zip(*tables.values(), strict=True):
        assert_allclose(ours["standard_error"], theirs["standard_error"])
        assert (
            ours["low"]
            <= theirs["low"] + 1e-12
            < theirs["high"]
            <= ours["high"] + 1e-12
        )
    detail = f"{default:.1f} s, {jackknife:.1f} s; {path.name}"
    return [
        measure(
            "npri analyze by region: default over jackknife",
            default / jackknife,
            1.5,
            detail,
        )
    ]


def reproduce() -> Rows:
    """R would take hours, so it runs a few replicates of every cell and the time is
    scaled up."""
    cells = published_rows()
    few = [
        1 if cell["table"] == "mc_m_alpha" and cell["n"] == "50" else 50
        for cell in cells
    ]
    seconds = run_r(
        [
            (c["population"], c["index"], c["n"], count)
            for c, count in zip(cells, few, strict=True)
        ]
    )[:, 0]
    in_r = seconds @ (np.array([int(cell["replicates"]) for cell in cells]) / few)
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NPRI_CACHE_DIR": cache}
        cold, cached = (
            timed(
                lambda: python("-m", "npri_jax", "reproduce", env=environment)
            ).seconds
            for _ in range(2)
        )
    detail = f"R {in_r:.0f} s, cold {cold:.1f} s, with the cache {cached:.1f} s"
    return [
        measure(
            "the paper's tables: R over a cold npri reproduce",
            in_r / cold,
            20,
            detail,
            at_least=True,
        )
    ]


MEASURES = [first_call, first_study, first_gradient, analyze, reproduce]
