"""Five estimators of the Gini on the same samples, from gamma populations and from
others."""

import argparse

import npri_jax as npri

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=200_000)
options = parser.parse_args()

ESTIMATORS = ["u-statistic", "plug-in", "jackknife", "gamma-mle", "gamma-umvue"]
POPULATIONS = [
    "gamma:0.5",
    "gamma:3",
    "lognormal:1",
    "singh-maddala:2.8,1.7",
    "pareto:3",
    "pareto:1.5",
]

study = npri.simulate(
    "gini",
    POPULATIONS,
    [10, 34, 500],
    estimators=ESTIMATORS,
    n_replicates=options.replicates,
    key=0,
)
cells: dict[tuple[str, int], list[str]] = {}
for row in study.rows():
    text = f"{100 * row['relative_bias']:+z.1f}%, {row['relative_mse']:.2f}"
    cells.setdefault((row["population"], row["n"]), []).append(text)

print("Relative bias, and mean squared error over that of the U-statistic:\n")
for line in [
    ["population", "n", *ESTIMATORS],
    ["---"] * 7,
    *([f"`{p}`", str(n), *texts] for (p, n), texts in cells.items()),
]:
    print("| " + " | ".join(line) + " |")
