"""The paths that a caller's jit, vmap and grad take: tiles, summed slopes, and the
accelerator's layout."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.cpu import thresholds as cpu_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from npri_jax._backends.runner import traced
from npri_jax._base.target import Target, compiling_for
from tests.support.oracle import (
    BUILT_IN,
    CASES,
    CUSTOM_PAIR,
    EXTENDED,
    FAMILIES,
    GINI,
    SCV,
    SHANNON,
    THEIL,
    asymmetric,
    power,
    slow,
)

RNG = np.random.default_rng(0)
ROUGH = RNG.gamma(2, size=(150, 21)).round(1) * (RNG.random((150, 21)) > 0.1)
"""With ties and zeros."""
WEIGHTS = RNG.uniform(0.2, 3, 21)
COUNTS = RNG.integers(0, 3, 21)
PAIRS = [case for case in BUILT_IN if case.order == 2] + [
    power(2.0),
    power(0.5),
    asymmetric(1.0, 0.5),
]


def gradient(index, **options):
    return jax.grad(lambda x: npri.estimate(index, x, **options).sum())


def by_definition(index, x, **options):
    return jax.jit(gradient(index, method="combinations", **options))(x)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*PAIRS, EXTENDED, CUSTOM_PAIR], ids=str)
def test_a_batch_with_ties_and_zeros(case, x64):
    values, slopes = jax.jit(
        lambda x: (npri.estimate(case.index, x), gradient(case.index)(x))
    )(ROUGH)
    assert_allclose(values, npri.estimate(case.index, ROUGH), rtol=1e-13)
    assert_allclose(slopes[:9], by_definition(case.index, ROUGH[:9]), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("case", [GINI, SCV, EXTENDED, BUILT_IN[-2]], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"unbiased": False},
        {"weights": WEIGHTS, "nan_policy": "omit"},
        {"counts": COUNTS, "unbiased": False},
    ],
    ids=["plug-in", "weights", "counts"],
)
def test_gradients_with_masses(case, options, x64):
    # Ties of unequal weight have no one slope.
    x = ROUGH[:90] + (RNG.random((90, 21)) if "weights" in options else 0)
    x[::2, 3] = np.nan if "weights" in options else 1
    assert_allclose(
        jax.jit(gradient(case.index, **options))(x)[:4],
        by_definition(case.index, x[:4], **options),
        atol=1e-14,
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [GINI, SHANNON, EXTENDED], ids=str)
@pytest.mark.parametrize("n", [2 * 64 + 5, 400, 1700])
def test_long_rows(case, n, x64):
    x = np.random.default_rng(n).gamma(2, size=(3, n))
    x[0], x[1, :3] = x[0].round(1), [0, 0, 1e-12]
    slopes = jax.jit(gradient(case.index))(x)
    direction = np.random.default_rng(0).normal(size=n) * x[2]
    if case.order == 2:
        assert_allclose(
            slopes, by_definition(case.index, x), atol=1e-10 * abs(slopes).max()
        )
    change = (
        np.subtract(
            *(
                npri.estimate(case.index, x[2] + step * direction)
                for step in (1e-7, -1e-7)
            )
        )
        / 2e-7
    )
    assert_allclose(slopes[2] @ direction, change, atol=1e-8)
    tied = x[0] == np.median(x[0, : -1 + n % 2 or None])
    assert tied.sum() > 1
    assert np.ptp(slopes[0, tied]) < 1e-15
    assert abs((slopes * x).sum(-1)).max() < 1e-13


def test_a_constant_index_has_no_gradient_at_zeros_either(x64):
    assert_allclose(jax.jit(gradient(npri.Power(1)))(ROUGH), 0, atol=1e-16)


@pytest.mark.heavy
def test_the_slopes_of_a_wide_sample_are_refined(x64):
    x = 10 ** np.random.default_rng(0).uniform(-40, 40, 2100)
    index = npri.Power(0.3)
    assert_allclose(
        jax.jit(gradient(index))(x),
        by_definition(index, x),
        rtol=1e-8,
        atol=1e-12 / x.sum(),
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", [GINI, SHANNON, THEIL], ids=str)
def test_tiles_and_every_order_of_vmap_and_grad(case, retraced, x64):
    retraced(cpu_thresholds, _TRACED_TILE=64 * 21)
    retraced(traced, is_tiny=lambda *_: False)
    index = case.index
    weights = RNG.uniform(0.2, 3, ROUGH.shape)

    def one(x, w):
        return npri.estimate(index, x, weights=w)

    expected = one(ROUGH, weights)
    assert_allclose(jax.jit(one)(ROUGH, weights), expected, rtol=1e-13)
    nested = jax.vmap(jax.vmap(one), (1, 1))(
        ROUGH.reshape(10, 15, 21), weights.reshape(10, 15, 21)
    )
    assert_allclose(nested.T.ravel(), expected, rtol=1e-13)
    assert_allclose(
        jax.vmap(one, (None, 0))(ROUGH[:2], weights)[:, 1],
        one(ROUGH[1], weights),
        rtol=1e-13,
    )

    x = ROUGH + RNG.random(ROUGH.shape)
    direction = RNG.normal(size=ROUGH.shape)
    change = (
        one(x + 1e-6 * direction, weights - 1e-6 * direction)
        - one(x - 1e-6 * direction, weights + 1e-6 * direction)
    ) / 2e-6
    for way in (
        jax.vmap(jax.grad(one, (0, 1))),
        jax.grad(lambda *a: jax.vmap(one)(*a).sum(), (0, 1)),
    ):
        in_values, in_weights = jax.jit(way)(x, weights)
        assert_allclose(
            ((in_values - in_weights) * direction).sum(-1), change, atol=2e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_second_derivatives(case, x64):
    x = np.array([1.0, 2, 5.5, 3.25, 0.5])
    slopes = jax.jit(gradient(case.index))
    expected = [
        (slopes(x + step) - slopes(x - step)) / 2e-6 for step in 1e-6 * np.eye(5)
    ]
    assert_allclose(
        jax.jit(jax.hessian(lambda x: npri.estimate(case.index, x)))(x),
        expected,
        atol=1e-9,
    )


@pytest.mark.parametrize("n", [200, slow(1700)])
def test_second_derivatives_in_every_mode_and_inside_a_loop(n, x64):
    x, direction = np.random.default_rng(0).gamma(2, size=(2, n))

    def value(t):
        return npri.estimate(npri.Shannon(), x + t * direction)

    def looped(t):
        return (
            jax.lax.scan(
                lambda total, _: (total + jax.checkpoint(value)(t), None), 0.0, length=2
            )[0]
            / 2
        )

    expected = (value(1.001) - 2 * value(1.0) + value(0.999)) / 1e-6
    modes = [
        (jax.jacfwd, jax.jacfwd, value),
        (jax.grad, jax.grad, value),
        (jax.grad, jax.grad, looped),
    ]
    assert_allclose(
        [jax.jit(outer(inner(f)))(1.0) for outer, inner, f in modes],
        expected,
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "index", [npri.Gini(), npri.Shannon(), npri.MthGini(3)], ids=str
)
def test_float32_batches(index):
    x = np.float32(RNG.gamma(2, size=(300, 50)))
    values, slopes = jax.jit(lambda x: (npri.estimate(index, x), gradient(index)(x)))(x)
    assert values.dtype == slopes.dtype == jnp.float32
    assert_allclose(values, npri.estimate(index, x), rtol=3e-6)
    with jax.enable_x64(True):
        assert_allclose(
            slopes, jax.jit(gradient(index))(np.float64(x)), rtol=3e-6, atol=1e-8
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", [*FAMILIES[:-1], THEIL], ids=str)
def test_the_accelerators_layout_gives_the_same_values(case, retraced, x64):
    # Steps so small that each loop has several.
    retraced(accelerator_thresholds, step_elements=lambda: 200)
    x = ROUGH[:5] + 0.1
    index = case.index
    clusters = np.arange(21) // 2

    def verbs(x):
        plain = npri.confidence_interval(index, x, method="studentized", n_resamples=29)
        design = npri.confidence_interval(
            index,
            x[0],
            method="studentized",
            n_resamples=29,
            weights=WEIGHTS,
            clusters=clusters,
        )
        tuples = (
            npri.estimate(index, x, method="incomplete", n_terms=300) if case.g else 0
        )
        return (
            npri.confidence_interval(index, x).high,
            npri.estimate(index, x, counts=COUNTS),
            npri.influence(index, x, weights=WEIGHTS),
            plain,
            design,
            tuples,
        )

    with compiling_for(Target.ACCELERATOR):
        found, slopes = jax.jit(lambda x: (verbs(x), gradient(index)(x)))(x)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-10, atol=1e-14), found, verbs(x)
    )
    with compiling_for(Target.CPU):
        assert_allclose(slopes, jax.jit(gradient(index))(x), atol=1e-14)


@pytest.mark.parametrize("giant", [1, slow(1e30)], ids=["factored", "not factored"])
@pytest.mark.parametrize("target", [slow(Target.CPU), Target.ACCELERATOR])
def test_traced_resamples_of_a_large_sample(giant, target, retraced, x64):
    x = np.append(np.random.default_rng(0).gamma(2, size=1100), [0, giant])
    retraced(accelerator_thresholds, step_elements=lambda: 2**14, _MATRIX_RESAMPLES=0)
    with compiling_for(target):
        found = jax.jit(
            lambda x: npri.confidence_interval(
                npri.SCV(), x, n_resamples=40, method="basic"
            )
        )(x)
    retraced(cpu_thresholds, RESAMPLED_MATRIX=2000)
    retraced(numpy_thresholds, LONGEST_FACTORED=0)
    expected = npri.confidence_interval(npri.SCV(), x, n_resamples=40, method="basic")
    assert_allclose(found.replicates, expected.replicates, rtol=1e-10)


@pytest.mark.heavy
@pytest.mark.parametrize("case", [GINI, SCV, SHANNON, EXTENDED, THEIL], ids=str)
def test_many_tiles_in_optimized_code(case, x64):
    x = RNG.gamma(2, size=(3001, 50)).round(2)
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda row: npri.estimate(case.index, row)))
    )(x)
    assert_allclose(values, npri.estimate(case.index, x), rtol=1e-13)
    assert_allclose(slopes[-3:], jax.jit(gradient(case.index))(x[-3:]), atol=1e-15)
