"""A study's rows as tables for people, each about 80 columns wide."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from npri_jax._output.tables import Section, split_by

Columns: TypeAlias = dict[str, Any]
"""Some or all of one row."""


def _names_after(prefix: str, row: Mapping[str, Any]) -> list[str]:
    """Of the methods with a figure under this prefix, and its Monte Carlo error."""
    figures = [c for c in row if c.startswith(prefix) and f"{c}_mcse" in row]
    return [column.removeprefix(prefix) for column in figures]


def names_of_intervals(row: Mapping[str, Any]) -> list[str]:
    return _names_after("coverage_", row)


def names_of_tests(row: Mapping[str, Any]) -> list[str]:
    return _names_after("rejection_", row)


def failed_tests_column(test: str, intervals: Collection[str]) -> str:
    """An interval of the same name has the plain one."""
    return f"nonfinite_test_{test}" if test in intervals else f"nonfinite_{test}"


def _estimates(row: Columns) -> list[Columns]:
    figures = ["bias", "bias_mcse", "rmse", "rmse_mcse"]
    if "estimator" not in row:
        figures.insert(0, "true_value")
    if "relative_mse" in row:
        figures += ["relative_mse", "relative_mse_mcse"]
    return [{c: row[c] for c in figures} | {"nonfinite": row["nonfinite"] or None}]


def _intervals(row: Columns) -> list[Columns]:
    return [
        {
            "interval": name,
            "coverage": row[f"coverage_{name}"],
            "mcse": row[f"coverage_{name}_mcse"],
            # A study that an earlier release pickled has no misses.
            "missed_low": row.get(f"missed_low_{name}"),
            "missed_high": row.get(f"missed_high_{name}"),
            "width": row[f"width_{name}"],
            "nonfinite": row[f"nonfinite_{name}"] or None,
        }
        for name in names_of_intervals(row)
    ]


def _tests(row: Columns) -> list[Columns]:
    intervals = names_of_intervals(row)
    return [
        {
            "versus_n": row["versus_n"],
            "true_difference": row["true_difference"],
            "test": name,
            "rejection": row[f"rejection_{name}"],
            "mcse": row[f"rejection_{name}_mcse"],
            "nonfinite": row[failed_tests_column(name, intervals)] or None,
        }
        for name in names_of_tests(row)
    ]


def _caption(row: Columns) -> str:
    """What the rows of a table share."""
    caption = row["population"]
    if "estimator" in row:
        caption = f"{row['index']} under {caption}, true value {row['true_value']:.5g}"
    if "cluster_size" in row:
        size = row["cluster_size"]
        caption += f", in clusters of {size} correlated {row['cluster_correlation']:g}"
    return caption


def _sections(rows: list[Columns]) -> list[Section]:
    """For rows that share a caption."""
    first = rows[0]
    caption = _caption(first)
    keys = ["estimator" if "estimator" in first else "index", "n"]
    kinds = [
        (caption, _estimates),
        (f"{caption}: intervals", _intervals),
        (f"{caption}: tests against {first.get('versus')}", _tests),
    ]
    sections: list[Section] = []
    for title, lines_of in kinds:
        table = [{c: r[c] for c in keys} | line for r in rows for line in lines_of(r)]
        if table:
            sections.append((title, table))
    return sections


def tables(rows: list[Columns]) -> list[Section]:
    """Each population has its own, and so has each index if estimators are named."""
    parts = list(split_by(rows, "population").values())
    if "estimator" in rows[0]:
        parts = [part for own in parts for part in split_by(own, "index").values()]
    return [section for part in parts for section in _sections(part)]
