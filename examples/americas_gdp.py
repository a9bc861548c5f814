"""The paper's application: GDP per capita in 34 economies of the Americas, in 2023.

The figures beside this file are from the April 2025 release of
https://ourworldindata.org/grapher/gdp-per-capita-worldbank (World Bank via Our World in
Data, CC BY 4.0). FILE may name your own CSV download of another release. Needs the
`all` extra, and Plotly for the map.
"""

import argparse
import importlib.util
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import npri_jax as npri
from npri_jax import plot

ECONOMIES = """ARG ATG BHS BLZ BOL BRA BRB CAN CHL COL CRI DMA DOM ECU GRD
GTM GUY HND HTI JAM KNA LCA MEX NIC PAN PER PRI PRY SLV SUR TTO URY USA VCT"""
CAVEAT = """The paper lists no countries. These 34 (the 33 sovereign states with a 2023
value, and Puerto Rico) are inferred: with the April 2025 release they give its
estimates. Figures vary with the release of the data.
Data: World Bank via Our World in Data, CC BY 4.0."""
PAIRS = [
    npri.Gini(),
    npri.Power(0.5),
    npri.Asymmetric(1, 1),
    npri.Maximum(),
    npri.Minimum(),
    npri.SCV(),
    npri.Product(),
]
ORDERS = [
    *map(npri.MthGini, (3, 4)),
    *(npri.ExtendedGini(m, j, j + 1) for m in (3, 4) for j in range(1, m)),
    *map(npri.LinearOrderStatistic, ([-1, 0, 0, 1], [-1, 0, 0, 0, 1])),
]


def read_sample(path: Path) -> pd.DataFrame:
    frame = (
        pd.read_csv(path)
        .rename(columns=str.lower)
        .rename(columns={"country": "entity"})
    )
    values = [name for name in frame if "gdp" in name]
    if not values or not {"entity", "code", "year"} <= set(frame):
        raise ValueError("expected the columns Entity, Code, Year and GDP per capita")
    rows = frame[
        (frame["year"] == 2023) & frame["code"].isin(ECONOMIES.split())
    ].dropna(subset=values[:1])
    absent = sorted(set(ECONOMIES.split()) - set(rows["code"]))
    if len(rows) < 6:
        raise ValueError(f"it has 2023 values for only {len(rows)} of the 34 economies")
    if absent:
        print(f"This release has no 2023 value for {', '.join(absent)}.")
    return rows[["entity", "code"]].assign(gdp=rows[values[0]] / 1000)


def table(indices: list[npri.Index], x: pd.Series, methods: dict[str, str]) -> str:
    rows: list[dict[str, Any]] = [{"index": str(index)} for index in indices]
    for row, index in zip(rows, indices, strict=True):
        for title, method in methods.items():
            result = npri.confidence_interval(index, x, method=method, n_resamples=5000)
            row |= {
                title: f"{result.estimate:.4f}",
                f"95% {method}": f"[{result.low:.4f}, {result.high:.4f}]",
            }
    return pd.DataFrame(rows).to_string(index=False)


def draw_overview(sample: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    ordered = sample.sort_values("gdp")
    bars, curve = figure.subplots(1, 2, width_ratios=[2.4, 1])
    bars.bar(ordered["code"], ordered["gdp"])
    bars.set(
        ylabel="thousand international $",
        title="GDP per head in 2023, at purchasing power parity",
    )
    bars.tick_params(axis="x", rotation=90, labelsize=8, length=0)
    bars.spines[["top", "right"]].set_visible(False)
    bars.margins(x=0.01)
    plot.lorenz(sample["gdp"], confidence_level=0.95, ax=curve)
    curve.set(
        title="Lorenz curve, with a 95% band",
        xlabel="share of the economies, poorest first",
    )
    figure.savefig(path, dpi=100)


def draw_map(sample: pd.DataFrame, path: Path) -> None:
    import plotly.express as px

    labels = {"gdp": "thousands of<br>international $"}
    figure = px.choropleth(
        sample,
        locations="code",
        color="gdp",
        hover_name="entity",
        labels=labels,
        color_continuous_scale="Viridis",
    )
    figure.update_geos(
        resolution=50,
        lonaxis_range=[-170, -30],
        lataxis_range=[-58, 75],
        showframe=False,
    )
    figure.update_layout(
        title=(
            "GDP per capita, PPP, 2023<br><sup>World Bank via Our World in Data, CC "
            "BY 4.0</sup>"
        )
    )
    figure.write_html(path)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "file",
        type=Path,
        nargs="?",
        default=Path(__file__).with_name("americas_gdp_2023.csv"),
        metavar="FILE",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("americas_gdp"),
        help="the folder for the figures",
    )
    options = parser.parse_args()
    print(CAVEAT)
    try:
        sample = read_sample(options.file)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.exit(2, f"Cannot use {options.file}: {error}\n")
    x = sample["gdp"]

    print(
        f"\nPair indices, n = {len(x)}\n{table(PAIRS, x, {'estimate': 'percentile'})}"
    )
    print(
        "\nOrder-statistic indices\n"
        f"{table(ORDERS, x, {'estimate': 'percentile', 'parametric': 'parametric'})}"
    )
    print(
        "\nThese are the paper's percentile intervals, which cover too rarely; prefer "
        "the default method."
    )
    result = npri.goodness_of_fit(x)
    print(
        f"\nGamma fit, in thousands: shape {result.fit.shape:.3f}, rate "
        f"{result.fit.rate:.3f}"
    )
    for name, test in {
        "Kolmogorov-Smirnov": result.ks,
        "Cramer-von Mises": result.cvm,
        "Anderson-Darling": result.ad,
    }.items():
        print(f"{name}: {test.statistic:.6f}, p = {test.pvalue:.2f}")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for draw, ax in zip(
        (plot.gamma_histogram, plot.gamma_ecdf, plot.gamma_qq),
        figure.subplots(1, 3),
        strict=True,
    ):
        draw(x, ax=ax)
    figure.savefig(options.out / "diagnostics.png", dpi=120)
    draw_overview(sample, options.out / "overview.png")
    print(
        f"\nWrote {options.out / 'diagnostics.png'} and {options.out / 'overview.png'}"
    )
    if importlib.util.find_spec("plotly") is None:
        print("The map needs Plotly: pip install plotly")
        return
    draw_map(sample, options.out / "map.html")
    print(
        f"Wrote {options.out / 'map.html'}; the browser fetches its outlines from "
        "Plotly"
    )


if __name__ == "__main__":
    main()
