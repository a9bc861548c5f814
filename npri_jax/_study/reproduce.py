"""The paper's three simulation tables, run again.

published.csv holds the figures of Vila, Saulo and Quintino, *Unbiased estimation of
normalized scale-invariant indices under the gamma distribution*.
"""

import csv
import math
from importlib import resources

from npri_jax._base.output.tables import split_by
from npri_jax._study.results.printing import ResultRow
from npri_jax._study.simulate import simulate

TITLES = {
    "mc_alpha": "Pair indices under gamma populations",
    "mc_m_alpha": "Order-statistic indices under gamma populations",
    "ggamma_gini": "The Gini index under generalized gamma populations",
}


_AGREEMENT = 4
"""A cell agrees with the paper if it lies within this many Monte Carlo errors."""


def published_rows() -> list[dict[str, str]]:
    text = resources.files(__package__).joinpath("published.csv").read_text()
    return list(csv.DictReader(text.splitlines()))


def _beside(published: dict[str, str], ours: ResultRow) -> ResultRow:
    """Our figures and the paper's, with their differences in Monte Carlo errors."""
    row = {
        "table": published["table"],
        "population": ours["population"],
        "index": ours["index"],
        "n": ours["n"],
        "replicates": ours["replicates"],
        "paper_replicates": int(published["replicates"]),
        "true_value": ours["true_value"],
        "paper_true_value": float(published["true_value"]),
    }
    # The paper gives no Monte Carlo errors, but its replicates vary as ours do. So the
    # error of a difference is this multiple of ours.
    inflation = math.sqrt(1 + ours["replicates"] / row["paper_replicates"])
    for name in ("bias", "rmse"):
        theirs = float(published[name])
        error = ours[f"{name}_mcse"]
        row |= {name: ours[name], f"{name}_mcse": error, f"paper_{name}": theirs}
        row[f"{name}_z"] = (ours[name] - theirs) / (inflation * error)
    return row


def _distinct(cells: list[dict[str, str]], column: str) -> list[str]:
    return list(dict.fromkeys(cell[column] for cell in cells))


def reproduce(
    key: int, n_replicates: int, dtype: str = "float64"
) -> tuple[list[ResultRow], str]:
    """A row for each published cell, and the device that they ran on."""
    published = published_rows()
    rows = []
    for table in TITLES:
        cells = [row for row in published if row["table"] == table]
        study = simulate(
            indices=_distinct(cells, "index"),
            populations=_distinct(cells, "population"),
            sizes=map(int, _distinct(cells, "n")),
            n_replicates=n_replicates,
            key=key,
            dtype=dtype,
        )
        ours = {
            (row["population"], row["index"], str(row["n"])): row
            for row in study.rows()
        }
        for cell in cells:
            own = ours[cell["population"], cell["index"], cell["n"]]
            rows.append(_beside(cell, own))
    return rows, study.device


def _agrees(cell: ResultRow) -> bool:
    return max(abs(cell["bias_z"]), abs(cell["rmse_z"])) < _AGREEMENT


def summary(rows: list[ResultRow]) -> list[ResultRow]:
    """A row for each index of each table."""
    lines = []
    for number, of_table in enumerate(split_by(rows, "table").values(), 1):
        for index, cells in split_by(of_table, "index").items():
            lines.append(
                {
                    "table": number,
                    "index": index,
                    "cells": len(cells),
                    "agree": sum(map(_agrees, cells)),
                    "worst_bias_z": max((cell["bias_z"] for cell in cells), key=abs),
                    "worst_rmse_z": max((cell["rmse_z"] for cell in cells), key=abs),
                }
            )
    return lines
