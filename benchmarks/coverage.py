"""The coverage table of docs/inference.md: `python -m benchmarks.coverage`."""

import npri_jax as npri

METHODS = ["studentized", "jackknife", "delta", "bca", "basic", "percentile", "parametric", "gamma-exact"]
POPULATIONS = ["gamma:1", "gamma:3", "lognormal:1", "pareto:3", "pareto:1.5"]

study = npri.simulate("gini", POPULATIONS, [10, 34, 200], n_replicates=4000, key=0, intervals=METHODS)
print("| population | n | " + " | ".join(METHODS) + " |\n" + "| --- " * (len(METHODS) + 2) + "|")
for row in study.rows():
    cells = [f"{100 * row[f'coverage_{method}']:.1f}" for method in METHODS]
    print(f"| `{row['population']}` | {row['n']} | " + " | ".join(cells) + " |")
