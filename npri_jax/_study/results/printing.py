"""A study's rows as tables for people, each about 80 columns wide."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from npri_jax._base.output.tables import Section, split_by

ResultRow: TypeAlias = dict[str, Any]
"""Some or all of one row."""


def _names_after(prefix: str, row: Mapping[str, Any]) -> list[str]:
    """The methods that have a figure under this prefix, with its Monte Carlo error."""
    figures = [
        column
        for column in row
        if column.startswith(prefix) and f"{column}_mcse" in row
    ]
    return [column.removeprefix(prefix) for column in figures]


def names_of_intervals(row: Mapping[str, Any]) -> list[str]:
    return _names_after("coverage_", row)


def names_of_tests(row: Mapping[str, Any]) -> list[str]:
    return _names_after("rejection_", row)


def failed_tests_column(test: str, intervals: Collection[str]) -> str:
    """The column of a test's failures. An interval of its name has the plain one."""
    return f"nonfinite_test_{test}" if test in intervals else f"nonfinite_{test}"


def _estimates(row: ResultRow) -> list[ResultRow]:
    figures = ["bias", "bias_mcse", "rmse", "rmse_mcse"]
    if "estimator" not in row:
        figures.insert(0, "true_value")
    if "relative_mse" in row:
        figures += ["relative_mse", "relative_mse_mcse"]
    line = {column: row[column] for column in figures}
    # None prints as a blank, and a column of blanks is left out.
    return [line | {"nonfinite": row["nonfinite"] or None}]


def _intervals(row: ResultRow) -> list[ResultRow]:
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


def _tests(row: ResultRow) -> list[ResultRow]:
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


def _caption(row: ResultRow) -> str:
    """What the rows of a table share."""
    caption = row["population"]
    if "estimator" in row:
        caption = f"{row['index']} under {caption}, true value {row['true_value']:.5g}"
    if "cluster_size" in row:
        size = row["cluster_size"]
        caption += f", in clusters of {size} correlated {row['cluster_correlation']:g}"
    return caption


def _sections(rows: list[ResultRow]) -> list[Section]:
    """The tables of rows that share a caption."""
    first = rows[0]
    caption = _caption(first)
    keys = ["estimator" if "estimator" in first else "index", "n"]
    # Estimates and intervals are the first sample's, and the same against any second.
    of_first = list({tuple(map(row.get, keys)): row for row in rows}.values())
    kinds = [
        (caption, _estimates, of_first),
        (f"{caption}: intervals", _intervals, of_first),
    ]
    if "versus" in first:
        for versus, own in split_by(rows, "versus").items():
            kinds.append((f"{caption}: tests against {versus}", _tests, own))
    sections: list[Section] = []
    for title, lines_of, own in kinds:
        table = []
        for row in own:
            heading = {column: row[column] for column in keys}
            table += [heading | line for line in lines_of(row)]
        if table:
            sections.append((title, table))
    return sections


def tables(rows: list[ResultRow]) -> list[Section]:
    """Tables for each population, and for each index too if estimators are named."""
    parts = list(split_by(rows, "population").values())
    if "estimator" in rows[0]:
        parts = [part for own in parts for part in split_by(own, "index").values()]
    return [section for part in parts for section in _sections(part)]
