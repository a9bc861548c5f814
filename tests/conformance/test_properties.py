"""Seeded properties of every index: derivatives in every mode, and indifference to the
order of the rows."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import npri_jax as npri
from tests.support.oracle import (
    CASES,
    FAMILIES,
    ONE_OF_EACH,
    central_difference,
    definition,
    slow,
    tiered,
)

N = 6
seeds = st.integers(0, 2**32 - 1)


@functools.cache
def _derivatives(name):
    """The estimate as a function of values and weights, joined in one vector."""
    (index,) = (case.index for case in CASES if str(case) == name)

    def value(point):
        return npri.estimate(index, point[:N], weights=point[N:])

    # How the modes nest is the runner's doing, so three indices try every pair of them.
    modes = [jax.jacrev] + [jax.jacfwd] * (name in ("gini", "scv", "theil"))
    seconds = [outer(inner(value)) for outer in modes for inner in modes]
    return [
        jax.jit(function)
        for function in (jax.jacfwd(value), jax.jacrev(value), *seconds)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("case", ONE_OF_EACH, ids=str)
@settings(max_examples=4)
@given(seed=seeds)
def test_derivatives_in_every_mode(case, seed):
    point = np.random.default_rng(seed).uniform(0.3, 3, 2 * N)
    with jax.enable_x64(True):
        forward, reverse, *seconds = _derivatives(str(case))
        slopes = central_difference(
            lambda p: np.clip(definition(case, p[:N], p[N:]), *case.range), point
        )
        curvature = [
            (reverse(point + step) - reverse(point - step)) / 2e-6
            for step in 1e-6 * np.eye(2 * N)
        ]
        assert_allclose([forward(point), reverse(point)], [slopes] * 2, atol=1e-8)
        assert_allclose(
            [second(point) for second in seconds], [curvature] * len(seconds), atol=1e-8
        )


@jax.jit
def _by_row(index, x, weights):
    return jax.grad(lambda x: npri.estimate(index, x, weights=weights))(x)


@pytest.mark.parametrize(
    "case",
    [*tiered(FAMILIES), *(slow(case) for case in CASES if case not in FAMILIES)],
    ids=str,
)
# These samples are tiny, and full of ties.
@pytest.mark.filterwarnings("ignore:Intervals and tests")
@settings(max_examples=10)
@given(seed=seeds)
def test_the_order_of_the_rows_changes_nothing(case, seed):
    rng = np.random.default_rng(seed)
    x = case.usable(np.append(rng.integers(0, 3, N), 5.0))
    weights = rng.integers(1, 4, N + 1) ** 2.0
    moved = rng.permutation(N + 1)
    with jax.enable_x64(True):
        assert_allclose(
            _by_row(case.index, x[moved], weights[moved]),
            _by_row(case.index, x, weights)[moved],
            atol=1e-14,
        )
    influences = [
        npri.influence(case.index, x[rows], weights=weights[rows])
        for rows in (moved, slice(None))
    ]
    assert_allclose(influences[0], influences[1][moved], atol=1e-13)
    first, second = (
        npri.confidence_interval(
            case.index,
            x[rows],
            weights=weights[rows],
            method="studentized",
            n_resamples=19,
        )
        for rows in (moved, slice(None))
    )
    assert_allclose(first.replicates, second.replicates, atol=1e-14)
