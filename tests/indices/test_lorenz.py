"""Lorenz curves and concentration curves."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npri_jax as npri
from tests.support.literal_ranks import curve
from tests.support.oracle import central_difference, jackknife_error

RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=30)
RANKS = RNG.integers(0, 9, 30) / 2
WEIGHTS = RNG.uniform(0.3, 3, 30)
P = np.array([0.83, 0.1, 0.37, 0.5])


@pytest.mark.parametrize("method", ["jackknife", "delta"])
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": WEIGHTS}, {"clusters": np.arange(30) // 3}],
    ids=["plain", "weights", "clusters"],
)
def test_each_point_is_a_share(options, method):
    found = npri.lorenz(X, P, method=method, **options)
    assert found.method == method
    for p, height, error in zip(P, found.estimate, found.standard_error, strict=True):
        share = npri.confidence_interval(npri.Share(0, p), X, method=method, **options)
        assert_allclose([height, error], [share.estimate, share.standard_error], 1e-11)


def test_a_large_survey_keeps_the_exact_jackknife(outside_data):
    people = pd.read_csv(outside_data("eusilc.csv"))
    design = npri.Design(people.rb050, people.db030, people.db040)
    found = npri.lorenz(people.eqIncome, 0.4, design=design)
    assert found.method == "jackknife"
    expected = npri.standard_error(npri.Share(0, 0.4), people.eqIncome, design=design)
    assert_allclose(found.standard_error, expected, rtol=1e-9)


def test_figures_from_r(outside_data):
    """Those of convey's svylorenz."""
    people = pd.read_csv(outside_data("eusilc.csv"))
    design = npri.Design(people.rb050, people.db030, people.db040)
    reference = pd.read_csv(outside_data("r_reference.csv"), index_col=0)
    rows = reference.filter(like="eu/lorenz:", axis=0)
    p = rows.index.str.extract(r"L\((.*)\)", expand=False).astype(float)
    assert len(p) == 10
    found = npri.lorenz(people.eqIncome, p, design=design, method="delta")
    assert_allclose(found.estimate, rows.iloc[:, 0], rtol=1e-8)
    assert_allclose(found.standard_error, rows.iloc[:, 1], rtol=0.005)


@pytest.mark.parametrize("ranks", [None, RANKS], ids=["lorenz", "concentration"])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weights"])
def test_the_ends_are_exact(ranks, weights):
    found = npri.lorenz(X, [0, 1], rank_by=ranks, weights=weights)
    assert_array_equal(found.estimate, [0, 1])
    assert_allclose(found.standard_error, 0, atol=1e-15)


def test_those_who_hold_nothing_get_exactly_nothing():
    assert npri.lorenz(np.maximum(np.arange(30) - 2, 0), 0.1).estimate == 0


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_the_generalized_curve_ends_at_the_mean(scale, x64):
    def at_one(x, **options):
        found = npri.lorenz(x, 1, generalized=True, **options)
        return found.estimate, found.standard_error

    def expected(x):
        return x.mean(-1) * scale, x.std(-1, ddof=1) / math.sqrt(x.shape[-1]) * scale

    halves = {"groups": np.arange(30) // 15}
    for function in (at_one, jax.jit(at_one)):
        assert_allclose(function(scale * X), expected(X))

    def by_half(x):
        return at_one(x, **halves)

    for function in (by_half, jax.jit(by_half)):
        assert_allclose(function(scale * X), expected(X.reshape(2, 15)))
    # The values are concrete here, and only the weights are traced.
    by_weights = jax.jit(lambda w: at_one(scale * X, weights=w, **halves))
    assert_allclose(by_weights(np.ones(30)), expected(X.reshape(2, 15)))


def test_the_areas_give_the_gini_and_the_concentration_index():
    grid = np.arange(31) / 30
    for ranks, index in ((None, npri.Gini()), (RANKS, npri.Concentration())):
        heights = npri.lorenz(X, grid, rank_by=ranks).estimate
        area = (heights[1:] + heights[:-1]).mean() / 2
        expected = npri.estimate(index, X, rank_by=ranks, unbiased=False)
        assert_allclose(1 - 2 * area, expected)


def test_the_axes_are_batch_groups_and_points():
    batch = RNG.gamma(2, size=(2, 30))
    groups = np.arange(30) % 3
    found = npri.lorenz(batch, P, groups=groups)
    assert found.estimate.shape == found.standard_error.shape == (2, 3, 4)
    assert_allclose(found.estimate[1, 2], npri.lorenz(batch[1, 2::3], P).estimate)
    assert npri.lorenz(batch.T, 0.5, axis=0).estimate.shape == (2,)
    assert isinstance(npri.lorenz(X, 0.5).estimate, np.float64)


@pytest.mark.slow
@pytest.mark.parametrize("generalized", [False, True])
@pytest.mark.parametrize("ranks", [None, RANKS], ids=["lorenz", "concentration"])
def test_gradients(ranks, generalized, x64):
    def heights(x, p):
        return npri.lorenz(x, p, generalized, ranks, weights=WEIGHTS).estimate.sum()

    def literal(x, p):
        return curve(x, x if ranks is None else ranks, WEIGHTS, p, generalized).sum()

    on_x, on_p = jax.jit(jax.grad(heights, (0, 1)))(X, P)
    assert_allclose(on_x, central_difference(lambda x: literal(x, P), X), atol=1e-8)
    assert_allclose(on_p, central_difference(lambda p: literal(X, p), P), atol=1e-8)


@pytest.mark.slow
def test_the_slopes_at_the_ends_are_one_sided(x64):
    slopes = jax.grad(lambda p: npri.lorenz(X, p).estimate.sum())(np.array([0.0, 1]))
    assert_allclose(slopes, np.array([X.min(), X.max()]) / X.mean())


@pytest.mark.parametrize("generalized", [False, True])
@pytest.mark.parametrize("role", ["value", "weight"])
def test_a_dominant_observation_is_deleted_literally(role, generalized):
    vast = np.where(np.arange(30) == 7, 1e13, 1)
    x = X * vast if role == "value" else X
    weights = WEIGHTS * vast if role == "weight" else None

    def height(x, w):
        return curve(x, x, np.ones(len(x)) if w is None else w, [0.37], generalized)[0]

    found = npri.lorenz(x, 0.37, generalized, weights=weights).standard_error
    assert_allclose(found, jackknife_error(height, x, weights), rtol=1e-9)


def test_a_concentration_curve_has_the_true_error():
    """The jackknife's would be a fifth to a third too large here, and vary widely."""
    samples = 2000
    income = RNG.normal(size=(samples, 400))
    visits = RNG.gamma(2, np.exp(-0.3 * income))
    found = npri.lorenz(visits, [0.2, 0.5, 0.8], rank_by=income)
    assert found.method == "woodruff"
    ratios = np.sqrt((found.standard_error**2).mean(0) / found.estimate.var(0))
    assert_allclose(ratios, 1, atol=4 / math.sqrt(2 * samples))


def test_float32_stays_float32_and_keeps_its_digits():
    x = RNG.lognormal(size=20_000).astype(np.float32)
    found = jax.jit(npri.lorenz)(x, P)
    expected = npri.lorenz(x, P)
    assert found.estimate.dtype == np.float32
    assert_allclose(found.estimate, expected.estimate, rtol=1e-5)
    assert_allclose(found.standard_error, expected.standard_error, rtol=1e-3)


@pytest.mark.parametrize(
    ("p", "message"),
    [
        (90, "p has 1 unusable value, at position 0. Give fractions from 0 to 1"),
        ([0.5, np.nan, -1], "p has 2 unusable values, the first at position 1"),
        ([], "one fraction of the population or a vector"),
        ([[0.5]], r"not of shape \(1, 1\)"),
    ],
)
def test_bad_fractions(p, message):
    with pytest.raises(npri.InputError, match=message):
        npri.lorenz(X, p)


def test_a_bad_traced_fraction_gives_nan():
    assert np.isnan(jax.jit(lambda p: npri.lorenz(X, p).estimate)(1.5))


def test_an_invalid_group_is_named():
    with pytest.raises(npri.InputError, match=r"1 of the 2, .* the group 'b'"):
        npri.lorenz([1, 2, 3, 4, 5], P, groups=list("aaaab"))
