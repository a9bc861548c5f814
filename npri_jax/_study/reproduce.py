"""The paper's three simulation tables, run again.

published.csv holds the figures of Vila, Saulo and Quintino, *Unbiased estimation of
normalized scale-invariant indices under the gamma distribution*.
"""

import csv
import math
from importlib import resources
from typing import Any

from npri_jax._output.tables import split_by
from npri_jax._study.simulate import simulate

TITLES = {
    "mc_alpha": "Pair indices under gamma populations",
    "mc_m_alpha": "Order-statistic indices under gamma populations",
    "ggamma_gini": "The Gini index under generalized gamma populations",
}


def published_rows() -> list[dict[str, str]]:
    return list(
        csv.DictReader(
            resources.files(__package__)
            .joinpath("published.csv")
            .read_text()
            .splitlines()
        )
    )


def _beside(published: dict[str, str], ours: dict[str, Any]) -> dict[str, Any]:
    row = {"table": published["table"]} | {
        name: ours[name] for name in ("population", "index", "n", "replicates")
    }
    row |= {"paper_replicates": int(published["replicates"])}
    row |= {
        "true_value": ours["true_value"],
        "paper_true_value": float(published["true_value"]),
    }
    # The paper gives no Monte Carlo errors; its replicates vary as ours do.
    both = math.sqrt(1 + ours["replicates"] / row["paper_replicates"])
    for name in ("bias", "rmse"):
        theirs = float(published[name])
        error = ours[f"{name}_mcse"]
        row |= {name: ours[name], f"{name}_mcse": error, f"paper_{name}": theirs}
        row[f"{name}_z"] = (ours[name] - theirs) / (both * error)
    return row


def reproduce(
    key: int, n_replicates: int, dtype: str = "float64"
) -> tuple[list[dict[str, Any]], str]:
    """A row for each published cell, and the device that they ran on."""
    published = published_rows()
    rows = []
    for table in TITLES:
        cells = [row for row in published if row["table"] == table]
        indices, populations, sizes = (
            dict.fromkeys(row[c] for row in cells) for c in ("index", "population", "n")
        )
        study = simulate(
            indices,
            populations,
            map(int, sizes),
            n_replicates=n_replicates,
            key=key,
            dtype=dtype,
        )
        ours = {
            (row["population"], row["index"], str(row["n"])): row
            for row in study.rows()
        }
        rows += [
            _beside(cell, ours[cell["population"], cell["index"], cell["n"]])
            for cell in cells
        ]
    return rows, study.device


def summary(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each index of each table."""
    return [
        {"table": number, "index": index, "cells": len(cells)}
        | {
            "agree": sum(
                max(abs(cell["bias_z"]), abs(cell["rmse_z"])) < 4 for cell in cells
            )
        }
        | {
            f"worst_{name}_z": max((cell[f"{name}_z"] for cell in cells), key=abs)
            for name in ("bias", "rmse")
        }
        for number, part in enumerate(split_by(rows, "table").values(), 1)
        for index, cells in split_by(part, "index").items()
    ]
