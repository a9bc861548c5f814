"""Plots of a study's figures."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes

from npri_jax._base.arrays.parameters import USUAL_LEVEL, is_default
from npri_jax._base.output.tables import Rows
from npri_jax._study.results.figures import Figure, figures_of
from npri_jax._study.results.result import Study
from npri_jax.plot._panels import draw_curves


def _figures(study: Study | Rows, name: str) -> list[Figure]:
    return figures_of(study.rows() if isinstance(study, Study) else study, name)


def _level_of(study: Study | Rows, given: float) -> float:
    """A study's own confidence level, unless the caller has given another."""
    if isinstance(study, Study) and is_default(given):
        return study.confidence_level
    return given


def _marked(drawn: list[Axes], level: float) -> Axes:
    """The first of these, after each has got a line at this level."""
    for ax in drawn:
        ax.axhline(level, color="0.6", linewidth=1, linestyle="--")
    return drawn[0]


def _from_zero(drawn: list[Axes]) -> Axes:
    for ax in drawn:
        ax.set_ylim(bottom=0)
    return drawn[0]


def bias(
    study: Study | Rows,
    *,
    x: str | None = None,
    panels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Bias against n, with bars of two Monte Carlo errors.

    Args:
        study: A `Study`, or some of its rows.
        x: The column of numbers that goes along the axis, such as `shape`. By default
            it is `n`, or `true_difference` for a power at one size against several
            populations.
        panels: One or more factors, as in `Study.table`. The first has a column of
            panels for each of its values, and the others have the rows. By default a
            plot is split as far as leaves at most six curves in a panel, and `()` keeps
            it whole.
        ax: The axes to draw all the curves on; by default, those of a new figure.

    Returns:
        The axes, or those of the first panel.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate("gini", "gamma:3", [5, 10], n_replicates=500, key=0)
        >>> plot.bias(study).get_xlabel()
        'n'
    """
    return _marked(draw_curves(_figures(study, "bias"), "bias", x, panels, ax), 0)


def rmse(
    study: Study | Rows,
    *,
    x: str | None = None,
    panels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """RMSE against n, with bars of two Monte Carlo errors.

    Args:
        study: A `Study`, or some of its rows.
        x: As in `bias`.
        panels: As in `bias`.
        ax: The axes to draw all the curves on; by default, those of a new figure.

    Returns:
        The axes, or those of the first panel.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate("gini", "gamma:3", [5, 10], n_replicates=500, key=0)
        >>> plot.rmse(study).get_xlabel()
        'n'
    """
    return _from_zero(draw_curves(_figures(study, "rmse"), "RMSE", x, panels, ax))


def relative_mse(
    study: Study | Rows,
    *,
    x: str | None = None,
    panels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each estimator's mean squared error over the first one's, against n.

    Args:
        study: A `Study`, or some of its rows.
        x: As in `bias`.
        panels: As in `bias`.
        ax: The axes to draw all the curves on; by default, those of a new figure.

    Returns:
        The axes, or those of the first panel.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> both = ["u-statistic", "plug-in"]
        >>> study = npri.simulate(
        ...     "gini", "gamma:3", [5, 10], n_replicates=500, key=0, estimators=both
        ... )
        >>> plot.relative_mse(study).get_xlabel()
        'n'
    """
    figures = _figures(study, "relative_mse")
    return draw_curves(figures, "relative MSE", x, panels, ax)[0]


def coverage(
    study: Study | Rows,
    *,
    confidence_level: float = USUAL_LEVEL,
    x: str | None = None,
    panels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Coverage against n for each interval method, with a line at the nominal level.

    Args:
        study: A `Study`, or some of its rows.
        confidence_level: For rows; a study knows its own.
        x: As in `bias`.
        panels: As in `bias`.
        ax: The axes to draw all the curves on; by default, those of a new figure.

    Returns:
        The axes, or those of the first panel.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate(
        ...     "gini", "gamma:3", [5, 10], n_replicates=500, key=0, intervals="delta"
        ... )
        >>> plot.coverage(study).get_xlabel()
        'n'
    """
    drawn = draw_curves(_figures(study, "coverage"), "coverage", x, panels, ax)
    return _marked(drawn, _level_of(study, confidence_level))


def power(
    study: Study | Rows,
    *,
    confidence_level: float = USUAL_LEVEL,
    x: str | None = None,
    panels: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each test's rate of rejection against n, with a line at the nominal level.

    That rate is the test's power or, where the true difference is zero, its size.

    Args:
        study: A `Study`, or some of its rows.
        confidence_level: For rows; a study knows its own. The line is at 1 minus this.
        x: As in `bias`.
        panels: As in `bias`.
        ax: The axes to draw all the curves on; by default, those of a new figure.

    Returns:
        The axes, or those of the first panel.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate(
        ...     "gini", "gamma:1", [10, 20], n_replicates=500, key=0, versus="gamma:3"
        ... )
        >>> plot.power(study).get_xlabel()
        'n'
    """
    figures = _figures(study, "rejection")
    sizes, seconds = (
        {one.factors[name] for one in figures} for name in ("n", "versus")
    )
    if x is None and len(sizes) == 1 and len(seconds) > 1:
        x = "true_difference"
    drawn = draw_curves(figures, "rejection rate", x, panels, ax)
    _marked(drawn, 1 - _level_of(study, confidence_level))
    return _from_zero(drawn)
