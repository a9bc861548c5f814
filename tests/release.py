"""What a release promises: its names, arguments and flags, and its seeded results.

`python -m tests.release > tests/data/release-COMMIT.json` records them for the code that is installed.
"""

import dataclasses
import inspect
import json

import typer

import npri_jax as npri
from npri_jax import _cli, plot


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def interface():
    """Each public callable with its arguments, and each public attribute with None."""
    found = {}
    for module in (npri, plot):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(item):
                found[path] = _arguments(item)
            elif not issubclass(item, Exception):
                found[path] = _arguments(item.__init__)[1:]
                fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
                for member in sorted(name for name in {*dir(item), *fields} if not name.startswith("_")):
                    value = getattr(item, member, None)
                    found[f"{path}.{member}"] = _arguments(value) if inspect.isfunction(value) else None
    return found


def flags():
    """For each command and flag: whether it is required, a switch or repeatable, and its default."""
    main = typer.main.get_command(_cli.app)
    return {
        f"{name} {flag}": [p.required, getattr(p, "is_flag", False), p.multiple, str(p.default)]
        for name, command in {"npri": main, **main.commands}.items()
        for p in command.params
        for flag in p.opts
    }


def _study(*grid, **options):
    return lambda: npri.simulate(*grid, **options).rows()


def _intervals(index, n, methods, **options):
    def rows():
        x = npri.LogNormal(0.8).sample(3, n)
        results = [npri.confidence_interval(index, x, method=method, key=5, **options) for method in methods]
        return [
            {name: float(getattr(r, name)) for name in ("estimate", "low", "high", "standard_error")} for r in results
        ]

    return rows


_DESIGN = {"weights": [1 + i % 5 for i in range(60)], "clusters": [i // 3 for i in range(60)]}
SEEDED = {
    "pairs": _study(["gini", "scv", "shannon", "indicator:0.3"], "gamma:3", [10, 33], n_replicates=3001, key=1),
    "laws": _study(
        ["extended-gini:4,1,2", "power:0.5"],
        ["lognormal:1", "pareto:3", "generalized-gamma:3,1,0.5"],
        10,
        n_replicates=2000,
        key=2,
    ),
    "long samples": _study(["gini", "shannon"], "gamma:0.5", 700, n_replicates=40, key=3),
    "coverage": _study(
        "gini", "gamma:1", 10, n_replicates=300, key=4, intervals=["studentized", "delta"], n_resamples=99
    ),
    "intervals": _intervals(npri.Gini(), 40, ["studentized", "percentile", "bca", "parametric", "gamma-exact"]),
    "large intervals": _intervals(npri.Shannon(), 1500, ["studentized", "basic"], n_resamples=99),
    "survey intervals": _intervals(npri.SCV(), 60, ["studentized"], strata=[i // 12 for i in range(60)], **_DESIGN),
    "weighted intervals": _intervals(npri.MthGini(3), 60, ["studentized"], weights=_DESIGN["weights"]),
}

if __name__ == "__main__":
    parts = {"interface": interface(), "flags": flags(), "seeded": {name: run() for name, run in SEEDED.items()}}
    lines = {
        part: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in items.items()) for part, items in parts.items()
    }
    print("{\n" + ",\n".join(f'"{part}": {{\n{text}\n}}' for part, text in lines.items()) + "\n}")
