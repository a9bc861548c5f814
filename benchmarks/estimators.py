"""What comparing estimators, keeping the replicates, and allowing for heavy tails
cost."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from benchmarks.harness import Rows, interleaved, measure, python, timed

FIVE = ["u-statistic", "plug-in", "jackknife", "gamma-mle", "gamma-umvue"]
RUN: dict[str, Any] = {"n_replicates": 200_000, "key": 0}


def _ratio(
    name: str, limit: float | None, over: Any, under: Any, rounds: int = 9
) -> dict[str, Any]:
    first = [timed(function).seconds for function in (under, over)][1]
    slow, quick = interleaved([over, under], rounds)
    return measure(
        name,
        slow / quick,
        limit,
        f"{1e3 * slow:,.0f} ms, {1e3 * quick:,.0f} ms; first call {first:.1f} s",
    )


def five_estimators() -> Rows:
    rows = []
    for index, estimators in (("gini", FIVE), ("scv", FIVE), ("theil", FIVE[1:])):
        one, several = (
            functools.partial(npri.simulate, index, "gamma:3", 50, estimators=e, **RUN)
            for e in (None, estimators)
        )
        rows.append(
            _ratio(
                f"{index} study: {len(estimators)} estimators over one", 3, several, one
            )
        )
        assert_allclose(
            several().rows()[0]["rmse"], one().rows()[0]["rmse"], rtol=1e-10
        )
    script = (
        "import npri_jax as npri, benchmarks.harness as h; npri.simulate('gini', "
        "'gamma:3', 10, n_replicates={}, "
    )
    script += f"key=0, estimators={FIVE}); print(h.peak_megabytes())"
    few, many = (
        float(python("-c", script.format(count))) for count in (10**6, 3 * 10**7)
    )
    return [
        *rows,
        measure(
            "five estimators: peak memory of 3e7 replicates over 1e6",
            many / few,
            1.2,
            f"{many:.0f} MB",
        ),
    ]


def replicates_as_an_array() -> Rows:
    def values(shape: Any = 3.0) -> Any:
        return npri.sampling_distribution(
            "gini", npri.Gamma(shape), 50, draws_of="gamma:3", **RUN
        )

    jax.config.update("jax_enable_x64", True)
    study = functools.partial(npri.simulate, "gini", "gamma:3", 50, **RUN)
    traced = jax.jit(values)
    slope = jax.jit(jax.grad(lambda shape: values(shape).var()))
    rows = [
        _ratio("sampling_distribution over simulate", 1.5, values, study),
        _ratio(
            "the same under jit, with a traced shape", 1.5, lambda: traced(3.0), study
        ),
        _ratio(
            "its gradient in the shape, over that",
            None,
            lambda: slope(3.0),
            lambda: traced(3.0),
            3,
        ),
    ]
    assert_allclose(
        [values().std(ddof=1), np.std(traced(3.0), ddof=1)],
        study().rows()[0]["empirical_se"],
        rtol=1e-9,
    )
    return rows


def other_populations() -> Rows:
    laws = {
        "GB2": npri.GB2(2.8, 1, 1.7),
        "SciPy's": stats.invgauss(0.5),
        "Empirical of 10,000": npri.Empirical(npri.Gamma(3).sample(0, 10_000)),
    }
    study = functools.partial(npri.simulate, "gini", sizes=50, **RUN)
    return [
        _ratio(
            f"Gini study: {name} over gamma",
            None,
            functools.partial(study, law),
            functools.partial(study, "gamma:3"),
        )
        for name, law in laws.items()
    ]


def heavy_tails() -> Rows:
    rows = []
    for index in (npri.Gini(), npri.SCV(), npri.Theil(), npri.Share(0.9, 1)):
        found = []
        for shape in (34, 200, 20_000, (256, 34)):
            x = npri.Pareto(3).sample(0, shape)
            calls = (
                functools.partial(npri.confidence_interval, index, x, method=m)
                for m in ("pareto-tail", "studentized")
            )
            found.append(
                _ratio(
                    f"{index}: pareto-tail over studentized, at its worst: {shape}",
                    2,
                    *calls,
                    3,
                )
            )
        rows.append(max(found, key=lambda row: row["value"]))
    return rows


def adaptive_interval() -> Rows:
    """Beside the bootstrap, and beside the t interval that it widens."""

    def over(
        other: str,
        limit: float | None,
        index: npri.Index,
        shape: Any,
        jit: bool = False,
    ) -> dict[str, Any]:
        x = npri.Pareto(3).sample(0, shape)
        calls = [
            functools.partial(npri.confidence_interval, index, method=method)
            for method in ("adaptive", other)
        ]
        if jit:
            x, calls = jnp.asarray(x), [jax.jit(call) for call in calls]
        name = f"{index}: adaptive over {other}, {shape}" + ", jit" * jit
        return _ratio(name, limit, *(functools.partial(call, x) for call in calls), 3)

    def study(method: str) -> Any:
        options = {"n_replicates": 2000, "n_resamples": 999, "key": 0}
        return npri.simulate("gini", "pareto:3", 50, intervals=method, **options)

    rows = []
    for index in (npri.Gini(), npri.SCV(), npri.Theil(), npri.Share(0.9, 1)):
        found = [
            over("studentized", 3, index, shape, jit)
            for shape in (34, 5000, (256, 34))
            for jit in (False, True)
        ]
        rows.append(max(found, key=lambda row: row["value"]))
        rows.append(over("jackknife", None, index, 10**6))
    studies = (functools.partial(study, m) for m in ("adaptive", "studentized"))
    return [*rows, _ratio("Gini study: adaptive over studentized", 3, *studies, 3)]


BENCHMARKS = [
    five_estimators,
    replicates_as_an_array,
    other_populations,
    heavy_tails,
    adaptive_interval,
]
