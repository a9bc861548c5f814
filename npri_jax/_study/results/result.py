"""`Study`, which is what `simulate` gives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from npri_jax._base.arrays.parameters import whole_number
from npri_jax._base.errors import InputError, require
from npri_jax._base.output.tables import sections_text
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.arguments import as_plain_data, make_plan
from npri_jax._study.plan.plan import Plan
from npri_jax._study.results.pivot import pivoted
from npri_jax._study.results.printing import tables
from npri_jax._study.results.replicate import Replicate, replicate_of
from npri_jax._study.results.rows import places_of, rows_of
from npri_jax._study.results.table import Table


class Study:
    """The result of `simulate`: a row for each population, index, estimator, `versus`
    and n. It prints as tables.

    A row has `population index n replicates true_value nonfinite`, and `estimator` if
    any were given. Each figure has its Monte Carlo standard error in a column that ends
    in `_mcse`:

    - `bias`, `rmse`, `relative_bias` (over the true value) and `empirical_se` (the
      estimates' standard deviation);
    - with several estimators, `relative_mse`, over that of the first on the same
      samples;
    - for each interval, `coverage_<method>` and `width_<method>`;
    - for each test, `rejection_<test>`.

    An interval also has `missed_low_<method>` and `missed_high_<method>`: how often the
    true value lay below it, and above it. Its figures are NaN for an estimator that
    `confidence_interval` refuses with that method. With tests come `versus`, `versus_n`
    and `true_difference`, which is the population's index less that of `versus`. With
    clusters come `cluster_size` and `cluster_correlation`.

    `replicates` counts those that gave a finite estimate, and `nonfinite` the others.
    Each interval and test has such a count, `nonfinite_<name>`. A test that has an
    interval's name has `nonfinite_test_<name>`.

    Last come the populations' parameters, such as `shape` and `versus_shape`. One is
    NaN in the rows of a population that lacks it.

    Attributes:
        device: What the study ran on, such as `cpu` or `4 × NVIDIA A100`.
        confidence_level: The level of its intervals. That of its tests is 1 minus this.

    Examples:
        >>> import npri_jax as npri
        >>> study = npri.simulate("gini", "gamma:1", [10, 20], n_replicates=1000, key=0)
        >>> study.to_frame()["n"].tolist()
        [10, 20]

    References:
        Morris, White and Crowther (2019), *Statistics in Medicine* 38.
    """

    _plan: Plan | None = None
    _arguments: dict[str, Any] | None = None
    """What a pickle keeps in place of the plan, if plain data can."""

    def __init__(
        self,
        rows: list[dict[str, Any]],
        device: str = "",
        confidence_level: float = 0.95,
    ) -> None:
        self._rows = rows
        self.device = device
        self.confidence_level = confidence_level

    def rows(self) -> list[dict[str, Any]]:
        """The rows, as dicts of plain Python values."""
        return [dict(row) for row in self._rows]

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        require("to_frame", "pandas")
        import pandas as pd

        return pd.DataFrame(self._rows)

    def table(
        self,
        figures: str | Sequence[str],
        rows: str | Sequence[str] = (),
        columns: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        decimals: int | None = None,
    ) -> Table:
        """Some figures with their Monte Carlo errors, laid out for a paper.

        A table is laid out by *factors*. Those are `population`, `index`, `estimator`,
        `n`, `interval`, `test`, `versus`, `versus_n`, `true_difference`, and the
        populations' parameters. Nothing is ever averaged: if a factor that you do not
        name is needed to tell two figures apart, it comes first among the rows.

        Args:
            figures: One or more of `bias`, `relative_bias`, `rmse`, `empirical_se`,
                `relative_mse`, `coverage`, `missed_low`, `missed_high`, `width` and
                `rejection`.
            rows: The factors that go down the table.
            columns: Those that go across. By default, the intervals or the tests of a
                figure that has those, and else the estimators if there are several.
            where: For some factors, the value to keep, or a list of those.
            decimals: Of the text. By default, each figure has as many as show two
                digits of its usual error.

        Returns:
            A table that prints as text, and has the methods `to_frame()`, `to_html()`
            and `to_latex()`. The last needs LaTeX's package booktabs.

        Examples:
            >>> import npri_jax as npri
            >>> study = npri.simulate(
            ...     "gini", ["gamma:1", "gamma:3"], [10, 20], n_replicates=1000, key=0
            ... )
            >>> study.table("rmse", rows="shape", columns="n").to_frame().shape
            (2, 4)
        """
        return pivoted(self._rows, figures, rows, columns, where or {}, decimals)

    def replicate(self, row: int, number: int) -> Replicate:
        """One replicate of one row, drawn again from its key.

        Args:
            row: A position in `rows()`.
            number: The replicate's, from 0. It is also the position of its estimate in
                `sampling_distribution`.

        Returns:
            An object with these attributes. `sample` is sorted upwards, in the
            population's unit, and `estimate` is the row's estimate from it. `intervals`
            has the two limits of each interval by its name, and `pvalues` each test's.
            `key` is the one that their resamples came from. With tests there is a
            `versus_sample`. With clusters, `clusters` and `versus_clusters` have that
            of each value. What the study lacks is None or empty.

        Raises:
            InputError: If the study was pickled, and had an index, a population or a
                function that has no text form. A pickle keeps only its rows.

        Examples:
            >>> import npri_jax as npri
            >>> study = npri.simulate("gini", "gamma:1", 10, n_replicates=1000, key=0)
            >>> one = study.replicate(0, 123)
            >>> bool(abs(npri.estimate(npri.Gini(), one.sample) - one.estimate) < 1e-12)
            True
        """
        if self._plan is None and self._arguments is not None:
            self._plan = make_plan(**self._arguments)
        if self._plan is None:
            raise InputError(
                "This study holds only its rows, and cannot draw a replicate. A pickle "
                "keeps no more if the study needs your own code or data, or is from an "
                "earlier release. Make the same call of simulate again."
            )
        count = len(self._rows)
        row = whole_number("row", row, -count, count - 1)
        number = whole_number("number", number, 0, self._plan.n_replicates - 1)
        return replicate_of(self._plan, places_of(self._plan)[row], number)

    def __getstate__(self) -> dict[str, Any]:
        """Without the plan, whose classes and functions may not open later."""
        state = dict(vars(self))
        if (plan := state.pop("_plan", None)) is not None:
            state["_arguments"] = as_plain_data(plan)
        return state

    def __repr__(self) -> str:
        sections = tables(self._rows)
        if self.device:
            sections.insert(0, (f"A study on {self.device}.", []))
        return sections_text(sections).rstrip()


def study_of(plan: Plan, progress: Progress, device: str) -> Study:
    study = Study(rows_of(plan, progress), device, plan.confidence_level)
    study._plan = plan  # noqa: SLF001
    return study
