"""The columns that `--fit-gamma` adds."""

from typing import Any

from npri_jax._analysis.estimates import Calculator, Row, attempt
from npri_jax._analysis.groups import RowGroup
from npri_jax._indices import Index, functional_of
from npri_jax._populations import Gamma
from npri_jax._verbs.gamma_fit import fit_gamma, goodness_of_fit
from npri_jax._verbs.population import population_value

_TESTS = ("ks", "cvm", "ad")
_TESTED_ROWS = 100_000
FIT_COLUMNS = (
    "gamma_shape",
    "gamma_rate",
    *(f"{test}_{part}" for test in _TESTS for part in ("statistic", "pvalue")),
)
PARAMETRIC_COLUMNS = ("parametric", "parametric_low", "parametric_high")


def fit_columns(calculator: Calculator, group: RowGroup) -> Row:
    settings = calculator.settings
    (part,) = group.parts

    def compute() -> Row:
        if (part.present() <= 0).any():
            return {
                "note": (
                    "no gamma fit: it needs positive values, which --where "
                    f"'{calculator.column}>0' keeps"
                )
            }
        fit = fit_gamma(part.values, **part.masses)
        row = {"gamma_shape": float(fit.shape), "gamma_rate": float(fit.rate)}
        if not (settings.choice.is_independent and 3 <= group.n <= _TESTED_ROWS):
            return row | {
                "note": (
                    f"tests of fit need 3 to {_TESTED_ROWS:,} independent, unweighted "
                    "observations"
                )
            }
        tests = goodness_of_fit(
            part.values,
            n_resamples=settings.resamples,
            key=settings.seed,
            **part.masses,
        )
        return row | {
            f"{t}_{name}": float(value)
            for t in _TESTS
            for name, value in vars(getattr(tests, t)).items()
        }

    return dict.fromkeys(PARAMETRIC_COLUMNS + FIT_COLUMNS) | attempt(
        compute, "no gamma fit: "
    )


def parametric_columns(
    calculator: Calculator, index: Index, group: RowGroup, shape: Any
) -> Row:
    row: Row = {}

    def compute() -> Row:
        row["parametric"] = float(population_value(index, Gamma(shape)))
        if not (
            calculator.settings.choice.is_independent
            and group.n > functional_of(index).facts.least_n
        ):
            return {}
        result = calculator.interval(index, group.parts[0], "parametric")
        return {
            "parametric_low": float(result.low),
            "parametric_high": float(result.high),
        }

    return {} if shape is None else attempt(compute, "under the gamma fit: ") | row
