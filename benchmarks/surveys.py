"""Design-based errors: many domains, replicate weights, and R on the same
replicates."""

import functools
import os
import shutil
import subprocess
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import npri_jax as npri
from benchmarks.harness import Race, Rows, Timed, Unavailable, interleaved, measure
from benchmarks.races import equal, incomes

DESIGN = {"weights": "w", "clusters": "psu", "strata": "stratum"}


def _survey(n: int) -> pd.DataFrame:
    """Clusters of 50 in 100 strata, and 50 domains that cut across them."""
    rng = np.random.default_rng(1)
    rows = np.arange(n)
    design = {"w": rng.uniform(1, 4, n), "psu": rows // 50, "stratum": rows * 100 // n}
    return pd.DataFrame({"x": incomes(n), "domain": rng.integers(0, 50, n)} | design)


def _peak(frame: pd.DataFrame) -> int:
    tracemalloc.start()
    npri.analyze(frame, "x", "standard", "domain", **DESIGN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def domains() -> Rows:
    frame = _survey(10**6)
    runs = [
        functools.partial(npri.analyze, frame, "x", "standard", by, **DESIGN)
        for by in (None, "domain")
    ]
    design = npri.Design(frame.w, frame.psu, frame.stratum)
    row = runs[1]().rows()[0]
    equal(
        row["standard_error"],
        npri.standard_error(
            npri.Gini(), frame.x, design=design, domain=frame.domain == 0
        ),
    )
    whole, parts = interleaved(list(runs), 5)
    small = _peak(_survey(250_000))
    large = _peak(frame)
    return [
        measure(
            "standard set, 1e6 rows: 50 domains over the whole",
            parts / whole,
            3,
            f"{parts:.2f} s, {whole:.2f} s",
        ),
        measure(
            "its peak memory, over that at a quarter of the rows",
            large / small,
            4.4,
            f"{large / 2**20:.0f} MB",
        ),
    ]


def replicate_weights() -> Rows:
    frame = _survey(10**6)
    rows = []
    x = frame.x.to_numpy()
    w = frame.w.to_numpy()
    matrix = (
        np.random.default_rng(2).choice([1 - 0.5**0.5, 1, 1 + 0.5**0.5], (20_000, 80))[
            frame.psu
        ]
        * w[:, None]
    )
    design = npri.ReplicateDesign(w, matrix, kind="sdr")
    for index in (npri.Gini(), npri.Theil(), npri.Palma()):
        estimate = functools.partial(npri.estimate, index, x, weights=w)
        error = functools.partial(npri.standard_error, index, x, design=design)
        literal = (
            np.array([estimate(weights=column) for column in matrix.T]) - estimate()
        )
        assert_allclose(error(), np.sqrt(4 * np.mean(literal**2)), rtol=1e-8)
        one, all_of_them = interleaved([estimate, error], 5)
        detail = f"{all_of_them:.2f} s, {one:.3f} s"
        rows.append(
            measure(
                f"{index}, 1e6 rows: 80 replicates over one estimate",
                all_of_them / one,
                15,
                detail,
            )
        )
    return rows


def replicates_in_r() -> Race:
    """On laeken's eusilc if NPRI_DATA holds it, or else on simulated incomes of its
    size."""
    if shutil.which("Rscript") is None or subprocess.call(
        ["Rscript", "-e", "library(laeken); loadNamespace('survey')"],
        stdout=subprocess.DEVNULL,
    ):
        raise Unavailable(
            "R's packages are not installed: apt-get install r-cran-survey "
            "r-cran-laeken"
        )
    path = Path(os.environ.get("NPRI_DATA", "."), "eusilc.csv")
    frame = (
        pd.read_csv(path)[["eqIncome", "rb050", "db030"]]
        if path.exists()
        else _survey(14_827)[["x", "w", "psu"]]
    )
    x, w, homes = (column.to_numpy() for _, column in frame.items())
    matrix = (
        np.random.default_rng(0).poisson(1, (homes.max() + 1, 200))[homes] * w[:, None]
    )

    def ours() -> np.ndarray:
        return npri.standard_error(
            npri.Gini(),
            x,
            design=npri.ReplicateDesign(w, matrix, kind="bootstrap"),
            unbiased=False,
        )

    def in_r() -> Timed:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "survey.csv")
            pd.DataFrame({"x": x, "w": w}).join(pd.DataFrame(matrix)).to_csv(
                file, index=False
            )
            output = subprocess.check_output(
                ["Rscript", Path(__file__).with_name("replicates.R"), file]
            )
        seconds, error = map(float, output.split())
        return Timed(error, seconds)

    return Race(
        "Gini's error on eusilc, 200 replicate weights",
        10,
        ours,
        lambda: {"R's survey and laeken": in_r},
        equal,
        3,
    )


BENCHMARKS = [domains, replicate_weights, replicates_in_r]
