"""The Gini by source."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from tests.support.literal_ranks import by_source
from tests.support.oracle import central_difference

RNG = np.random.default_rng(0)
PAY = RNG.gamma(2, 10, size=20)
SOURCES = np.stack([PAY, RNG.gamma(1, 3, 20) * (PAY < 25), -0.02 * PAY**1.5])
WEIGHTS = RNG.uniform(0.3, 3, 20)
NAMES = "total", "contribution", "share", "concentration", "marginal_effect"


def flat(result, field="estimate"):
    return np.hstack([getattr(getattr(result, name), field) for name in NAMES])


def literal_errors(sources, weights):
    n = len(weights)
    left = [
        by_source(np.delete(sources, i, 1), np.delete(weights, i)) for i in range(n)
    ]
    return np.sqrt((n - 1) * np.var(left, axis=0))


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("sources", [SOURCES, SOURCES.round()], ids=["untied", "tied"])
def test_the_contributions_add_up_to_the_gini(sources, unbiased):
    options = {"weights": WEIGHTS, "unbiased": unbiased}
    found = npri.decompose_sources(sources, **options)
    gini = npri.confidence_interval(
        npri.Gini(), sources.sum(0), method="jackknife", **options
    )
    assert_allclose(found.total.estimate, gini.estimate, rtol=1e-13)
    assert_allclose(found.total.standard_error, gini.standard_error, rtol=1e-11)
    assert_allclose(found.contribution.estimate.sum(), gini.estimate, rtol=1e-13)
    assert_allclose(found.share.estimate.sum(), 1, rtol=1e-13)
    assert_allclose(found.marginal_effect.estimate.sum(), 0, atol=1e-15)
    assert_allclose(flat(found), by_source(sources, WEIGHTS, unbiased), rtol=1e-12)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weights"])
def test_marginal_effects_are_the_gradient_of_the_gini(weights, x64):
    def gini(logs):
        return npri.estimate(npri.Gini(), jnp.exp(logs) @ SOURCES, weights=weights)

    found = npri.decompose_sources(SOURCES, weights=weights).marginal_effect
    assert_allclose(found.estimate, jax.grad(gini)(np.zeros(3)), rtol=1e-11)


@pytest.mark.slow
def test_gradients_in_the_sources(x64):
    mix = RNG.normal(size=13)

    def mixed(sources):
        found = npri.decompose_sources(sources, weights=WEIGHTS)
        return mix @ jnp.hstack([getattr(found, name).estimate for name in NAMES])

    expected = central_difference(lambda s: mix @ by_source(s, WEIGHTS), SOURCES)
    assert_allclose(jax.jit(jax.grad(mixed))(SOURCES), expected, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_the_scale_of_the_sources_does_not_matter(scale, x64):
    expected = flat(npri.decompose_sources(SOURCES), "standard_error")
    for found in (
        npri.decompose_sources(scale * SOURCES),
        jax.jit(npri.decompose_sources)(scale * SOURCES),
        jax.jit(lambda w: npri.decompose_sources(scale * SOURCES, weights=w))(PAY**0),
    ):
        assert_allclose(flat(found, "standard_error"), expected, rtol=1e-10)


@pytest.mark.parametrize("vast", [1e4, 1e13], ids=["of a source", "of all"])
def test_a_dominant_holder_is_deleted_literally(vast):
    sources = SOURCES * [[1], [1e-14], [1]]
    sources[1, 5] = vast / 1e3
    found = npri.decompose_sources(sources, weights=WEIGHTS)
    expected = literal_errors(sources, WEIGHTS)
    assert_allclose(flat(found, "standard_error"), expected, rtol=1e-7)


def test_shares_have_errors_where_the_sum_is_constant():
    first = np.arange(20.0)
    sources = np.stack([first, 32 - first])
    found = npri.decompose_sources(sources)
    assert_allclose(flat(found, "standard_error"), literal_errors(sources, np.ones(20)))
    assert (found.share.standard_error > 0).all()


def test_a_source_that_nobody_has_keeps_its_other_figures():
    with pytest.warns(RuntimeWarning, match="Source 1 has a total of zero"):
        found = npri.decompose_sources([PAY, 0 * PAY])
    gini = npri.estimate(npri.Gini(), PAY)
    assert_allclose(flat(found), [gini, gini, 0, 1, 0, gini, np.nan, 0, 0])


def test_tables_and_arrays_agree():
    columns = dict(zip(["pay", "aid", "tax"], SOURCES, strict=True))
    expected = flat(npri.decompose_sources(SOURCES))
    frame = pd.DataFrame(columns)
    shuffled = [frame.pay, frame.aid.sample(frac=1, random_state=0), frame.tax]
    for table in (columns, frame, pl.DataFrame(columns), pa.table(columns), shuffled):
        assert_allclose(flat(npri.decompose_sources(table)), expected)
    assert_allclose(flat(npri.decompose_sources(SOURCES.T, axis=0)), expected)
    traced = jax.jit(npri.decompose_sources)(list(SOURCES))
    assert_allclose(flat(traced), expected, rtol=1e-4)

    weights = pd.Series(WEIGHTS).sample(frac=1, random_state=0)
    found = npri.decompose_sources(frame, weights=weights)
    assert_allclose(flat(found), by_source(SOURCES, WEIGHTS))


def test_the_axes_are_batch_groups_and_sources():
    batch = np.stack([SOURCES, SOURCES[:, ::-1]])
    groups = np.arange(20) // 5
    found = npri.decompose_sources(batch, groups=groups)
    assert found.total.estimate.shape == (2, 4)
    assert found.share.standard_error.shape == (2, 4, 3)
    alone = npri.decompose_sources(batch[1, :, 15:])
    assert_allclose(found.contribution.estimate[1, 3], alone.contribution.estimate)


def test_a_row_that_lacks_a_source_is_missing_whole():
    sources = SOURCES.copy()
    sources[1, 4] = np.nan
    with pytest.raises(npri.InputError, match=r"sources has 1 NaN.* at position 4"):
        npri.decompose_sources(sources)
    found = npri.decompose_sources(sources, nan_policy="omit")
    assert_allclose(flat(found), by_source(np.delete(SOURCES, 4, 1), np.ones(19)))


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        (PAY, "a row for each source"),
        (SOURCES.T, "more sources than observations. Pass axis=0"),
        (np.zeros((0, 5)), "no source"),
        ({}, "no columns"),
        ({"a": PAY, "b": PAY[1:]}, "must have one shape"),
        ([PAY, -20 + 0 * PAY], r"sum of the sources has \d+ negative.*allow_negative"),
    ],
)
def test_clear_errors(sources, message):
    with pytest.raises(npri.InputError, match=message):
        npri.decompose_sources(sources)
