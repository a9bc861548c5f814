"""The concentration index, and `rank_by`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npri_jax as npri
from tests.support.literal_ranks import concentration
from tests.support.oracle import central_difference

INDEX = npri.Concentration()
RNG = np.random.default_rng(0)
X = RNG.gamma(2, size=24).round(1)
RANKS = RNG.integers(-4, 5, 24) / 2
WEIGHTS = RNG.uniform(0.3, 3, 24)
ONES = np.ones(24)


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("ranks", [RANKS, RNG.normal(size=24)], ids=["tied", "untied"])
def test_it_is_the_sum_over_pairs(ranks, unbiased, x64):
    def estimate(x, ranks, weights):
        return npri.estimate(
            INDEX, x, rank_by=ranks, weights=weights, unbiased=unbiased
        )

    for weights, literal_weights in ((None, ONES), (WEIGHTS, WEIGHTS)):
        expected = concentration(X, ranks, literal_weights, unbiased)
        assert_allclose(estimate(X, ranks, weights), expected, rtol=1e-12)
        assert_allclose(jax.jit(estimate)(X, ranks, weights), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "role", "column", "plug_in", "u_statistic"),
    [
        (
            "apistrat",
            "strata",
            "stype",
            (-0.08646487, 0.00566044),
            (-0.08698083, 0.00569441),
        ),
        (
            "apiclus1",
            "clusters",
            "dnum",
            (-0.07985342, 0.00996001),
            (-0.08029217, 0.00998917),
        ),
    ],
)
def test_figures_from_r(name, role, column, plug_in, u_statistic, outside_data):
    """R's survey package, JKn and JK1, to its eight printed decimals."""
    schools = pd.read_csv(outside_data(f"{name}_scores.csv"))
    design = npri.Design(schools.pw, fpc=schools.fpc, **{role: schools[column]})
    for unbiased, expected in ((False, plug_in), (True, u_statistic)):
        found = npri.confidence_interval(
            INDEX,
            schools.api00,
            rank_by=schools.meals,
            design=design,
            unbiased=unbiased,
            method="jackknife",
        )
        figures = found.estimate, found.standard_error
        assert_allclose(figures, expected, rtol=0, atol=5e-9)


def test_ranked_by_itself_it_is_the_gini(x64):
    options = {"weights": WEIGHTS, "clusters": np.arange(24) // 2}
    own = npri.confidence_interval(INDEX, X, rank_by=X, method="percentile", **options)
    gini = npri.confidence_interval(npri.Gini(), X, method="percentile", **options)
    for name in ("estimate", "standard_error", "low", "high"):
        assert_allclose(getattr(own, name), getattr(gini, name), rtol=1e-12)
    slopes = jax.grad(lambda x: npri.estimate(INDEX, x, rank_by=x))(X)
    assert_allclose(slopes, jax.grad(lambda x: npri.estimate(npri.Gini(), x))(X))


def test_only_the_order_of_the_ranks_counts():
    expected = npri.estimate(INDEX, X, rank_by=RANKS)
    endless = np.select([RANKS == 2, RANKS == -2], [np.inf, -np.inf], RANKS)
    for same in (np.exp(RANKS), (2 * RANKS).astype(np.int32), endless):
        assert npri.estimate(INDEX, X, rank_by=same) == expected
    assert_allclose(npri.estimate(INDEX, X, rank_by=-RANKS), -expected)
    assert npri.estimate(INDEX, X, rank_by=ONES) == 0
    assert npri.estimate(INDEX, 0.1 * ONES, rank_by=RANKS) == 0


def test_an_infinite_rank_is_not_taken_for_an_absent_row():
    options = {"weights": np.arange(24) % 5, "method": "percentile", "n_resamples": 99}
    finite, endless = (
        npri.confidence_interval(INDEX, X, rank_by=ranks, **options).replicates
        for ranks in (RANKS, np.where(RANKS == 2, np.inf, RANKS))
    )
    assert_array_equal(finite, endless)


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
def test_float32_values_do_not_round_the_ranks_into_ties(dtype):
    ranks = (2**30 + 2 * RANKS).astype(dtype)
    found = jax.jit(lambda x: npri.estimate(INDEX, x, rank_by=ranks))(X.astype("f4"))
    assert found.dtype == jnp.float32
    assert_allclose(found, concentration(X, RANKS, ONES), rtol=1e-5)


@pytest.mark.parametrize("dtype", [bool, np.uint8, jnp.bfloat16])
def test_traced_ranks_may_be_narrow(dtype):
    is_high = RANKS > 0
    estimate = jax.jit(lambda ranks: npri.estimate(INDEX, X, rank_by=ranks))
    found = estimate(is_high.astype(dtype)).astype(np.float32)
    expected = concentration(X, 1.0 * is_high, ONES)
    # With no other JAX input, the result takes the ranks' own float type.
    assert_allclose(found, expected, rtol=1e-2 if dtype is jnp.bfloat16 else 1e-5)


def test_unsigned_traced_ranks_keep_their_order():
    ranks = (2**31 + 2 * RANKS).astype(np.uint32)
    found = jax.jit(lambda ranks: npri.estimate(INDEX, X, rank_by=ranks))(ranks)
    assert_allclose(found, concentration(X, RANKS, ONES), rtol=1e-5)


def test_omitting_pairs_does_not_round_their_ranks():
    whole = (2**30 + 2 * RANKS).astype(np.int32)
    with_a_gap = np.where(np.arange(24) == 4, np.nan, -RANKS)

    @jax.jit
    def difference(x, ranks):
        options = {"rank_by": ranks, "paired": True, "nan_policy": "omit"}
        return npri.compare(INDEX, x, x, **options).difference

    # The second ranks are the first ones reversed, which doubles the difference.
    expected = 2 * concentration(np.delete(X, 4), np.delete(RANKS, 4), ONES[1:])
    assert_allclose(difference(X, (whole, with_a_gap)), expected, rtol=1e-5)


def test_nearly_equal_values_keep_their_digits():
    small = np.round(10 * X) / 2**10
    expected = concentration(small, RANKS, ONES) * small.mean() / (2**30 + small.mean())
    assert_allclose(npri.estimate(INDEX, 2**30 + small, rank_by=RANKS), expected, 1e-10)


def test_gradients(x64):
    def estimate(x, weights):
        return npri.estimate(INDEX, x, rank_by=RANKS, weights=weights)

    on_x, on_weights = jax.jit(jax.grad(estimate, (0, 1)))(X, WEIGHTS)
    expected = central_difference(lambda x: concentration(x, RANKS, WEIGHTS), X)
    assert_allclose(on_x, expected, atol=1e-9)
    expected = central_difference(lambda w: concentration(X, RANKS, w), WEIGHTS)
    assert_allclose(on_weights, expected, atol=1e-9)


def test_an_interval_at_the_end_of_the_range_is_a_number():
    found = npri.confidence_interval(
        INDEX, [5, 0, 0, 0], rank_by=[1, 2, 3, 4], method="jackknife"
    )
    assert found.estimate == found.low == -1 < found.high


def test_ranks_are_paired_by_their_labels():
    shuffled = pd.Series(RANKS).sample(frac=1, random_state=0)
    found = npri.estimate(INDEX, pd.Series(X), rank_by=shuffled)
    assert found == npri.estimate(INDEX, X, rank_by=RANKS)


def test_a_missing_rank_follows_the_nan_policy():
    ranks = np.where(np.arange(24) == 4, np.nan, RANKS)
    for transform in (lambda f: f, jax.jit):

        def estimate(policy, transform=transform):
            options = {"rank_by": ranks, "nan_policy": policy}
            return transform(lambda x: npri.estimate(INDEX, x, **options))(X)

        with pytest.raises(npri.InputError, match=r"rank_by has 1 NaN.* position 4"):
            estimate("raise")
        assert np.isnan(estimate("propagate"))
        expected = concentration(np.delete(X, 4), np.delete(RANKS, 4), ONES[1:])
        assert_allclose(estimate("omit"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: npri.estimate(INDEX, X), "concentration needs rank_by"),
        (lambda: npri.compare(INDEX, X, X), "concentration needs rank_by"),
        (lambda: npri.estimate(npri.Gini(), X, rank_by=RANKS), "gini has no use for"),
        (lambda: npri.estimate(npri.Gini(), X, rank_by=X, groups=RANKS), "no use for"),
        (lambda: npri.influence(npri.Theil(), X, rank_by=RANKS), "no use for rank_by"),
        (lambda: npri.estimate(INDEX, X, rank_by=RANKS[1:]), "rank_by has shape"),
        (lambda: npri.compare(INDEX, X, X, rank_by=RANKS), "rank_by must be a pair"),
        (lambda: npri.population_value(INDEX, npri.Gamma(2)), "no population value"),
        (lambda: npri.asymptotic_variance(INDEX, npri.Gamma(2)), "values alone"),
        (
            lambda: npri.simulate("concentration", "gamma:2", 9, n_replicates=9, key=0),
            "no study",
        ),
        (
            lambda: npri.confidence_interval(INDEX, X, rank_by=X, method="gamma-exact"),
            "rank_by is a second variable",
        ),
        (lambda: npri.decompose(INDEX, X, RANKS), "no sum of parts"),
    ],
)
def test_clear_errors(call, message):
    with pytest.raises(npri.InputError, match=message):
        call()
