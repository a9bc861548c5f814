"""Run every benchmark, each in a fresh process, and print the tables."""

import argparse
import compileall
import json
import sys
from pathlib import Path
from typing import Any

import jax

import npri_jax
from benchmarks import (
    batches,
    estimators,
    first_calls,
    harness,
    large_data,
    procedures,
    races,
    ranks,
    scaling,
    shortcuts,
    surveys,
    traced,
)
from npri_jax._base.arrays.threads import core_count
from npri_jax._base.output.tables import as_text

GROUPS = (
    races.RACES,
    traced.RACES,
    traced.MEASURES,
    batches.BENCHMARKS,
    scaling.MEASURES,
    first_calls.MEASURES,
    surveys.BENCHMARKS,
    ranks.MEASURES,
    estimators.BENCHMARKS,
    procedures.BENCHMARKS,
    large_data.BENCHMARKS,
    shortcuts.MEASURES,
)
BENCHMARKS = {function.__name__: function for group in GROUPS for function in group}


def run_here(name: str) -> list[dict[str, Any]]:
    try:
        result = BENCHMARKS[name]()
        return [harness.run(result)] if isinstance(result, harness.Race) else result
    except harness.Unavailable as reason:
        print(f"{name} is skipped: {reason}", file=sys.stderr)
        return []


def draw(raced: list[dict[str, Any]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 0.42 * len(raced) + 0.9), layout="constrained")
    ax = figure.subplots()
    ratios = [row["ratio"] for row in raced]
    labels = [f"{row['work']}\nagainst {row['peer']}" for row in raced]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, color="#0072b2")
    ax.bar_label(
        bars, [f"{ratio:,.{1 if ratio < 20 else 0}f}×" for ratio in ratios], padding=3
    )
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xscale="log",
        xlim=(min(0.5, min(ratios) / 3), 4 * max(ratios)),
        xlabel=(
            f"times faster (warm, float64, {core_count()} cores, "
            f"{jax.default_backend()})"
        ),
    )
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.invert_yaxis()
    figure.savefig(path, dpi=110)


def rounded(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def show(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        if value < 10:
            return f"{value:.2f}"
        return f"{value:.1f}" if value < 100 else f"{value:,.0f}"

    return [{column: show(value) for column, value in row.items()} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"run only these, of: {', '.join(BENCHMARKS)}",
    )
    parser.add_argument("--figure", metavar="FILE", help="write the ratios as an image")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {unknown.pop()}")
    if options.child:
        print(json.dumps(run_here(options.names[0])))
        return
    # As an installation does.
    compileall.compile_dir(Path(npri_jax.__file__).parent, quiet=1)
    rows = []
    for name in options.names or BENCHMARKS:
        print(f"running {name}", file=sys.stderr)
        rows += json.loads(harness.python("-m", "benchmarks", "--child", name))
    print(
        f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {core_count()} "
        "cores\n"
    )
    raced = [row for row in rows if "peer" in row]
    for table in (raced, [row for row in rows if "peer" not in row]):
        if table:
            print(as_text(rounded(table)))
    if options.figure and raced:
        draw(raced, options.figure)


if __name__ == "__main__":
    main()
