"""What a release promises: its names, arguments and flags, and its seeded results.

`python -m tests.promises.release > tests/data/release-COMMIT.json` records them for the
code that is installed.
"""

import dataclasses
import inspect
import json

import numpy as np
import typer
from scipy import stats

import npri_jax as npri
from npri_jax import plot
from npri_jax._app import command as _cli


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
    ]


def interface():
    """Each public callable with its arguments, and each public attribute with None."""
    found = {}
    for module in (npri, plot):
        for name in module.__all__:
            item = getattr(module, name)
            path = f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                found[path] = _arguments(item)
            elif not issubclass(item, Exception):
                found[path] = _arguments(item.__init__)[1:]
                fields = (
                    [field.name for field in dataclasses.fields(item)]
                    if dataclasses.is_dataclass(item)
                    else []
                )
                for member in sorted(
                    name for name in {*dir(item), *fields} if not name.startswith("_")
                ):
                    value = getattr(item, member, None)
                    found[f"{path}.{member}"] = (
                        _arguments(value) if inspect.isfunction(value) else None
                    )
    return found


def flags():
    """For each command and flag: whether it is required, a switch or repeatable, and
    its default."""
    main = typer.main.get_command(_cli.app)
    return {
        f"{name} {flag}": [
            p.required,
            getattr(p, "is_flag", False),
            p.multiple,
            str(p.default),
        ]
        for name, command in {"npri": main, **main.commands}.items()
        for p in command.params
        for flag in p.opts
    }


def _study(*grid, **options):
    return lambda: npri.simulate(*grid, **options).rows()


def _intervals(index, n, methods, **options):
    def rows():
        x = npri.LogNormal(0.8).sample(3, n)
        results = [
            npri.confidence_interval(index, x, method=method, key=5, **options)
            for method in methods
        ]
        return [
            {
                name: float(getattr(r, name))
                for name in ("estimate", "low", "high", "standard_error")
            }
            for r in results
        ]

    return rows


def _figures(result, *names):
    return {name: float(getattr(result, name)) for name in names}


def _estimators():
    x = npri.Gamma(2).sample(6, 30)
    names = ["plug-in", "jackknife", "gamma-mle", "gamma-umvue"]
    results = [
        npri.confidence_interval(
            npri.Gini(), x, estimator=name, method="studentized", n_resamples=99, key=6
        )
        for name in names
    ]
    return [
        _figures(result, "estimate", "low", "high", "standard_error")
        for result in results
    ]


def _comparisons():
    x = npri.LogNormal(0.8).sample(7, 60)
    y = npri.Gamma(2).sample(8, 60)
    calls = [
        {"method": "studentized", "n_resamples": 99, "key": 7},
        {
            "method": "studentized",
            "n_resamples": 99,
            "key": 7,
            "weights": (_WEIGHTS, None),
        },
        {"paired": True, "weights": _WEIGHTS},
        {"design": _STRATIFIED, "domain": (_ROWS % 2 == 0, _ROWS % 2 == 1)},
    ]
    results = [npri.compare(npri.Theil(), x, y, **options) for options in calls]
    return [
        _figures(result, "difference", "low", "high", "standard_error", "pvalue")
        for result in results
    ]


def _decompositions():
    x = npri.LogNormal(0.8).sample(9, 60)
    results = [
        npri.decompose(index, x, _ROWS % 3, design=_STRATIFIED)
        for index in (npri.Gini(), npri.Theil())
    ]
    parts = [
        part
        for result in results
        for part in (result.total, result.within, result.between)
    ]
    return [_figures(part, "estimate", "standard_error") for part in parts]


def _tests_of_fit():
    result = npri.goodness_of_fit(npri.Gamma(2).sample(10, 30), n_resamples=99, key=10)
    return [
        _figures(test, "statistic", "pvalue")
        for test in (result.ks, result.cvm, result.ad)
    ]


def _replicates():
    values = npri.sampling_distribution(
        "theil", "dagum:3,0.8", 12, n_replicates=5, key=11
    )
    return [{"estimate": float(value)} for value in values]


def _analysis():
    frame = {
        "income": npri.LogNormal(0.8).sample(12, 60),
        "w": _WEIGHTS,
        "village": _ROWS // 3,
        "area": _ROWS % 2,
    }
    options = {
        "weights": "w",
        "clusters": "village",
        "versus": 0,
        "interval": "studentized",
        "resamples": 99,
        "seed": 12,
    }
    return npri.analyze(frame, "income", ["gini", "palma"], "area", **options).rows()


_ROWS = np.arange(60)
_WEIGHTS = 1.0 + _ROWS % 5
_STRATIFIED = npri.Design(_WEIGHTS, clusters=_ROWS // 3, strata=_ROWS // 30, fpc=40)
_REPLICATED = npri.ReplicateDesign(
    _WEIGHTS, _WEIGHTS[:, None] * (0.5 + (_ROWS[:, None] >> _ROWS[:5]) % 2), kind="brr"
)
_DESIGN = {
    "weights": [1 + i % 5 for i in range(60)],
    "clusters": [i // 3 for i in range(60)],
}
SEEDED = {
    "pairs": _study(
        ["gini", "scv", "shannon", "indicator:0.3"],
        "gamma:3",
        [10, 33],
        n_replicates=3001,
        key=1,
    ),
    "laws": _study(
        ["extended-gini:4,1,2", "power:0.5"],
        ["lognormal:1", "pareto:3", "generalized-gamma:3,1,0.5"],
        10,
        n_replicates=2000,
        key=2,
    ),
    "long samples": _study(
        ["gini", "shannon"], "gamma:0.5", 700, n_replicates=40, key=3
    ),
    "coverage": _study(
        "gini",
        "gamma:1",
        10,
        n_replicates=300,
        key=4,
        intervals=["studentized", "delta"],
        n_resamples=99,
    ),
    "intervals": _intervals(
        npri.Gini(),
        40,
        ["studentized", "percentile", "bca", "parametric", "gamma-exact"],
    ),
    "large intervals": _intervals(
        npri.Shannon(), 1500, ["studentized", "basic"], n_resamples=99
    ),
    "survey intervals": _intervals(
        npri.SCV(), 60, ["studentized"], strata=[i // 12 for i in range(60)], **_DESIGN
    ),
    "weighted intervals": _intervals(
        npri.MthGini(3), 60, ["studentized"], weights=_DESIGN["weights"]
    ),
    # A release is held only to the results that it recorded. Those below begin with
    # 7271563.
    "estimator study": _study(
        ["gini", "theil"],
        "gamma:2",
        12,
        n_replicates=500,
        key=5,
        estimators=["plug-in", "jackknife", "gamma-mle"],
    ),
    "income laws": _study(
        ["palma", "atkinson:0.5", "hoover"],
        [
            "gb2:3,0.8,1.2",
            "singh-maddala:3,1.5",
            npri.Empirical([1, 2, 2, 5, 9], [3, 1, 1, 2, 1]),
        ],
        15,
        n_replicates=500,
        key=6,
    ),
    "SciPy's continuous law": _study(
        "gini", stats.weibull_min(1.5), 10, n_replicates=500, key=7
    ),
    "SciPy's discrete laws": _study(
        "gini", [stats.poisson(3), stats.randint(1, 7)], 10, n_replicates=500, key=8
    ),
    "estimators": _estimators,
    "heavy tails": _intervals(
        npri.Theil(), 60, ["pareto-tail"], n_resamples=99, weights=_WEIGHTS
    ),
    "a design": _intervals(
        npri.Gini(),
        60,
        ["studentized", "bca", "jackknife", "delta"],
        design=_STRATIFIED,
    ),
    "a domain": _intervals(
        npri.Palma(),
        60,
        ["studentized", "delta"],
        design=_STRATIFIED,
        domain=_ROWS % 4 > 0,
    ),
    "replicate weights": _intervals(
        npri.SCV(), 60, ["jackknife", "delta"], design=_REPLICATED
    ),
    "counts": _intervals(
        npri.Hoover(), 60, ["studentized", "percentile", "jackknife"], counts=_ROWS % 4
    ),
    "a domain of rows": _intervals(
        npri.Gini(), 60, ["studentized", "delta"], domain=_ROWS % 4 > 0
    ),
    "strata of rows": _intervals(
        npri.Gini(), 60, ["studentized", "delta"], weights=_WEIGHTS, strata=_ROWS // 20
    ),
    "comparisons": _comparisons,
    "decompositions": _decompositions,
    "tests of fit": _tests_of_fit,
    "sampling distribution": _replicates,
    "analysis": _analysis,
}


def checkpointed_study(path, n_replicates):
    """The study of data/checkpoint-v2.json, which uses every field that version 2
    added."""
    populations = ["gamma:3", stats.poisson(3)]
    options = {
        "estimators": ["u-statistic", "plug-in"],
        "intervals": ["delta", "gamma-exact"],
        "key": 13,
    }
    return npri.simulate(
        "gini", populations, 8, n_replicates=n_replicates, checkpoint=path, **options
    ).rows()


if __name__ == "__main__":
    parts = {
        "interface": interface(),
        "flags": flags(),
        "seeded": {name: run() for name, run in SEEDED.items()},
    }
    lines = {
        part: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        for part, items in parts.items()
    }
    print(
        "{\n"
        + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items())
        + "\n}"
    )
