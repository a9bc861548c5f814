import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from npri_jax import plot

X = np.random.default_rng(0).gamma(3, 1000, size=40)
LAW = stats.gamma(*stats.gamma.fit(X, floc=0))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_the_area_under_the_lorenz_curve_gives_the_gini(ax):
    weights = np.arange(40.0)
    assert plot.lorenz(X, weights=weights, ax=ax) is ax
    share, amount = ax.lines[-1].get_data()
    assert_allclose(
        1 - 2 * np.trapezoid(amount, share),
        npri.estimate(npri.Gini(), X, weights=weights, unbiased=False),
    )


def test_a_large_sample_is_thinned_on_a_new_figure():
    ax = plot.lorenz(np.arange(10**5))
    share, amount = ax.lines[-1].get_data()
    plt.close(ax.figure)
    assert len(share) < 1100
    assert_allclose(amount, share**2, atol=1e-5)


def test_gamma_diagnostics():
    a, b, c = Figure().subplots(1, 3)
    assert (
        plot.gamma_histogram(X, ax=a),
        plot.gamma_ecdf(X, ax=b),
        plot.gamma_qq(X, ax=c),
    ) == (a, b, c)
    assert_allclose(a.lines[0].get_ydata(), LAW.pdf(a.lines[0].get_xdata()), rtol=1e-8)
    assert_allclose(b.lines[0].get_ydata(), np.arange(41) / 40)
    assert_allclose(
        c.lines[0].get_ydata(), stats.norm.ppf(LAW.cdf(np.sort(X))), rtol=1e-8
    )
    with pytest.raises(npri.InputError, match="zero value, at position 2"):
        plot.gamma_qq([3, 1, 0], ax=c)


def test_intervals(ax):
    result = npri.confidence_interval(npri.Gini(), X, method="delta")
    assert plot.intervals({"a": result}, ax=ax) is ax
    assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], [result.low, result.high]
    )


@pytest.mark.parametrize(
    ("draw", "column"),
    [(plot.bias, "bias"), (plot.rmse, "rmse"), (plot.coverage, "coverage_delta")],
)
def test_study_plots_show_two_monte_carlo_errors(ax, draw, column):
    study = npri.simulate(
        "gini", "gamma:3", [5, 9], n_replicates=200, key=0, intervals="delta"
    )
    assert draw(study, ax=ax) is ax
    bars = np.array(ax.containers[0].lines[2][0].get_segments())[:, :, 1]
    assert_allclose(
        bars,
        [
            [row[column] + k * row[f"{column}_mcse"] for k in (-2, 2)]
            for row in study.rows()
        ],
    )


@pytest.mark.slow
def test_power_has_a_series_for_each_test_and_a_line_at_the_level(ax):
    def coin(x, y, key):
        return jax.random.uniform(key)

    run = {"n_replicates": 200, "key": 0, "confidence_level": 0.9}
    with pytest.raises(npri.InputError, match="no tests"):
        plot.power(npri.simulate("gini", "gamma:3", 5, **run))
    tests = {"versus": "gamma:1", "tests": ["delta", coin]}
    study = npri.simulate("gini", "gamma:3", [5, 9], **tests, **run)
    assert plot.power(study, ax=ax) is ax
    for series, name in zip(ax.containers, ["delta", "coin"], strict=True):
        rates = [row[f"rejection_{name}"] for row in study.rows()]
        assert_allclose(np.array(series.lines[0].get_ydata(), float), rates)
        assert series.get_label().endswith(name)
    assert_allclose(ax.lines[-1].get_ydata(), 0.1)


def test_an_index_against_the_shape(ax):
    assert plot.index_curve(npri.SCV(), ax=ax) is ax
    shapes, values = ax.lines[0].get_data()
    assert_allclose(values, 1 / (2 * shapes + 1))


def test_the_lorenz_band_is_the_interval_of_each_share():
    x = npri.Gamma(2).sample(0, 90)
    w = 1 + np.arange(90) % 4
    survey = {
        "design": npri.Design(w, np.arange(90) // 3),
        "domain": np.arange(90) % 5 > 0,
    }
    (band,) = plot.lorenz(x, **survey).collections
    corners = band.get_paths()[0].vertices
    expected = npri.confidence_interval(
        npri.Share(0, 0.4), x, method="jackknife", **survey
    )
    assert np.unique(corners[corners[:, 0] == 0.4, 1]) == pytest.approx(
        [expected.low, expected.high]
    )
    assert not plot.lorenz(x, weights=w).collections
    assert plot.lorenz(x, weights=w, confidence_level=0.9).collections


def grid(**factors):
    """Rows with a coverage for two intervals, each of which is another number."""
    rows = []
    for number, values in enumerate(itertools.product(*factors.values())):
        row = {"population": "gamma:1", "index": "gini"}
        row |= dict(zip(factors, values, strict=True))
        for place, name in enumerate(["jackknife", "studentized"]):
            row[f"coverage_{name}"] = 0.9 + number / 1000 + place / 10_000
            row[f"coverage_{name}_mcse"] = 0.01
        rows.append(row)
    return rows


LARGE_GRID = grid(
    population=[
        "gamma:1",
        "gamma:3",
        "lognormal:1",
        "pareto:3",
        "singh-maddala:2.8,1.7",
    ],
    index=["gini", "theil"],
    estimator=["plug-in", "jackknife"],
    n=[20, 50, 200],
)


def test_a_large_study_has_panels_that_hold_each_figure_once_and_one_whole_legend():
    figure = plot.coverage(LARGE_GRID).figure
    figure.draw_without_rendering()
    plt.close(figure)
    drawn = {
        (panel.get_title(), curve.get_label()): curve.lines[0]
        for panel in figure.axes
        for curve in panel.containers
    }
    assert (len(figure.axes), len(drawn)) == (10, 40)
    for first in range(0, len(LARGE_GRID), 3):
        rows = LARGE_GRID[first : first + 3]
        title = f"{rows[0]['population']}\n{rows[0]['index']}"
        line = drawn[title, f"{rows[0]['estimator']} estimator, studentized"]
        assert list(line.get_ydata()) == [row["coverage_studentized"] for row in rows]
    # A label has one colour, in every panel.
    assert len({(label, line.get_color()) for (_, label), line in drawn.items()}) == 4
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert not any(box.overlaps(panel.get_tightbbox()) for panel in figure.axes)


def test_the_caller_may_choose_the_panels_or_have_none(ax):
    figure = plot.coverage(LARGE_GRID[:12], panels="interval").figure
    plt.close(figure)
    assert [panel.get_title() for panel in figure.axes] == ["jackknife", "studentized"]
    assert len(plot.coverage(LARGE_GRID, ax=ax).containers) == 40
    for options, message in [
        ({"panels": "index"}, "a figure of their own"),
        ({"panels": "colour"}, "A factor of panels must be"),
        ({"x": "index"}, "a column of numbers"),
    ]:
        with pytest.raises(npri.InputError, match=message):
            plot.coverage(LARGE_GRID, ax=ax, **options)


def test_a_power_at_one_size_goes_against_the_true_difference(ax):
    first = {"population": "gamma:2", "index": "gini", "n": 9, "rejection_t_mcse": 0.01}
    rows = [
        first | {"versus": name, "true_difference": difference, "rejection_t": rate}
        for name, difference, rate in [
            ("a", 0.1, 0.6),
            ("b", -0.1, 0.5),
            ("c", 0, 0.05),
        ]
    ]
    (curve,) = plot.power(rows, ax=ax).containers
    assert_allclose(curve.lines[0].get_xydata(), [[-0.1, 0.5], [0, 0.05], [0.1, 0.6]])
