"""The columns that `--fit-gamma` adds."""

import math

from npri_jax import Gamma, Index, fit_gamma, goodness_of_fit, population_value
from npri_jax._app.analysis.estimates import Calculator
from npri_jax._app.analysis.groups import RowGroup
from npri_jax._app.analysis.rows import Row, attempt
from npri_jax._app.internals import functional_of

_TESTS = ("ks", "cvm", "ad")
_TESTED_ROWS = 100_000
"""The tests fit every resample again, which would take too long on more rows."""
FIT_COLUMNS = (
    "gamma_shape",
    "gamma_rate",
    *(f"{test}_{part}" for test in _TESTS for part in ("statistic", "pvalue")),
)
PARAMETRIC_COLUMNS = ("parametric", "parametric_low", "parametric_high")


def fit_columns(calculator: Calculator, group: RowGroup) -> Row:
    """The group's gamma fit, and the tests of it."""
    settings = calculator.settings
    (copy,) = group.copies

    def compute() -> Row:
        if (copy.present() <= 0).any():
            advice = f"--where '{calculator.column}>0'"
            return {
                "note": f"no gamma fit: it needs positive values, which {advice} keeps"
            }
        fit = fit_gamma(copy.values, **copy.masses)
        row: Row = {"gamma_shape": float(fit.shape), "gamma_rate": float(fit.rate)}

        if not (settings.choice.is_independent and 3 <= group.n <= _TESTED_ROWS):
            row["note"] = (
                f"tests of fit need 3 to {_TESTED_ROWS:,} independent, unweighted "
                "observations"
            )
            return row
        tests = goodness_of_fit(
            copy.values,
            n_resamples=settings.resamples,
            key=settings.seed,
            **copy.masses,
        )
        for name in _TESTS:
            test = getattr(tests, name)
            row[f"{name}_statistic"] = float(test.statistic)
            pvalue = float(test.pvalue)
            row[f"{name}_pvalue"] = None if math.isnan(pvalue) else pvalue
        return row

    blank = dict.fromkeys(PARAMETRIC_COLUMNS + FIT_COLUMNS)
    return blank | attempt(compute, "no gamma fit: ")


def parametric_columns(
    calculator: Calculator, index: Index, group: RowGroup, shape: float | None
) -> Row:
    """The index at the fitted shape, if there is one, and its interval."""
    if shape is None:
        return {}
    # It is kept apart, so that it stands even if the interval fails.
    value: Row = {}

    def compute() -> Row:
        value["parametric"] = float(population_value(index, Gamma(shape)))
        has_enough = group.n > functional_of(index).facts.least_n
        if not (calculator.settings.choice.is_independent and has_enough):
            return {}
        result = calculator.interval(index, group.copies[0], "parametric")
        return {
            "parametric_low": float(result.low),
            "parametric_high": float(result.high),
        }

    return attempt(compute, "under the gamma fit: ") | value
