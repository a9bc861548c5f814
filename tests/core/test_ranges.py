"""An estimate from values that are not negative stays in its index's range."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._indices.base import functional_of
from tests.support.oracle import BUILT_IN

GINI = npri.Gini()
X = np.array([1.0, 1, 100])
WEIGHTS = np.array([10.0, 1, 1])


def replicate_design():
    return npri.ReplicateDesign(
        WEIGHTS, WEIGHTS[:, None] * (0.5 + np.eye(3)), kind="bootstrap", form="weights"
    )


ESTIMATES = {
    "estimate": lambda x: npri.estimate(GINI, x, weights=WEIGHTS),
    "two values": lambda x: npri.estimate(GINI, x[1:], weights=[1000, 1]),
    "with debts allowed": lambda x: npri.estimate(
        GINI, x, weights=WEIGHTS, allow_negative=True
    ),
    "combinations": lambda x: npri.estimate(
        GINI, x, weights=WEIGHTS, method="combinations"
    ),
    "incomplete": lambda x: npri.estimate(
        GINI, x, weights=WEIGHTS, method="incomplete", n_terms=999
    ),
    "groups": lambda x: npri.estimate(GINI, x, weights=WEIGHTS, groups=[0, 0, 0])[0],
    "concentration": lambda x: npri.estimate(
        npri.Concentration(), x, weights=WEIGHTS, rank_by=[1, 2, 3]
    ),
    "jackknife estimator": lambda x: npri.estimate(GINI, x, estimator="jackknife"),
    "interval": lambda x: npri.confidence_interval(GINI, x, weights=WEIGHTS).estimate,
    "its limit": lambda x: npri.confidence_interval(GINI, x, weights=WEIGHTS).high,
    "replicates": lambda x: (
        npri.confidence_interval(GINI, x, design=replicate_design()).estimate
    ),
    "compare": lambda x: (
        0.5 + npri.compare(GINI, x, [1, 2, 5], weights=(WEIGHTS, None)).difference
    ),
    "decompose": lambda x: sum(
        getattr(npri.decompose(GINI, x, [0, 1, 1], weights=WEIGHTS), part).estimate
        for part in ("within", "between", "overlap")
    ),
    "sources": lambda x: npri.decompose_sources(
        {"a": x / 4, "b": 3 * x / 4}, weights=WEIGHTS
    ).contribution.estimate.sum(),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_gini_whose_formula_passes_one_is_one(name):
    assert ESTIMATES[name](X) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATES)
def test_so_it_is_under_tracing_where_its_slope_is_zero(name, x64):
    value, slopes = jax.jit(jax.value_and_grad(ESTIMATES[name]))(
        X + np.array([0, 0.1, 0])
    )
    assert value == pytest.approx(1)
    assert_allclose(slopes, 0, atol=1e-12)


@pytest.mark.parametrize("case", BUILT_IN, ids=str)
def test_every_kernel_stays_in_its_range(case):
    rng = np.random.default_rng(0)
    x, weights = rng.lognormal(0, 3, (2, 300, 6))
    least, greatest = functional_of(case.index).facts.range
    found = npri.estimate(case.index, x, weights=weights)
    assert least - 1e-14 <= found.min() <= found.max() <= greatest + 1e-14


def test_a_cut_estimate_claims_no_certainty():
    interval = npri.confidence_interval(GINI, X, weights=WEIGHTS, method="jackknife")
    assert interval.low < 0.5


def test_debts_still_take_a_gini_past_one():
    found = npri.estimate(GINI, [-5, 1, 9], weights=[1, 1, 1], allow_negative=True)
    assert found == pytest.approx(2.8)


def test_a_study_keeps_the_jackknife_estimator_in_range():
    options = {"n_replicates": 600, "key": 0, "estimator": "jackknife"}
    estimates = npri.sampling_distribution(GINI, "lognormal:3", 4, **options)
    assert estimates.max() == 1
