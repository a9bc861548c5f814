"""What every index must satisfy, on every path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends import switch
from tests.support.oracle import (
    BUILT_IN,
    CASES,
    FAMILIES,
    MEANS,
    THEIL,
    central_difference,
    definition,
    indicator,
    power,
    reported,
    tiered,
)

every_index = pytest.mark.parametrize("case", CASES, ids=str)
every_family = pytest.mark.parametrize("case", FAMILIES, ids=str)

BATCH = np.array(
    [
        np.random.default_rng(0).gamma(2, size=8),
        # Ties, zeros, and pairs exactly on the Indicator's boundary.
        [3, 0, 7, 3, 0, 1.5, 7, 3],
        [0, 0, 0, 5, 0, 0, 0, 0],
        [2.5] * 8,
    ]
)
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, 8)
COUNTS = np.array([2, 1, 0, 3, 1, 1, 0, 2])


def expected(case, rows=BATCH, **options):
    formulas = [definition(case, row, **options) for row in case.usable(rows)]
    return reported(case.index, formulas)


def close(actual, desired, rtol=1e-12):
    assert_allclose(actual, desired, rtol=rtol, atol=rtol * 1e-3)


@every_index
def test_host_paths_equal_the_definition(case):
    close(npri.estimate(case.index, case.usable(BATCH)), expected(case))
    close(npri.estimate(case.index, case.usable(BATCH).T, axis=0), expected(case))
    if case.g is not None:
        close(npri.estimate(case.index, BATCH, method="combinations"), expected(case))


@every_index
def test_jit_and_vmap_equal_the_definition(case, x64):
    close(jax.jit(npri.estimate)(case.index, case.usable(BATCH)), expected(case))
    close(
        jax.jit(jax.vmap(npri.estimate, (None, 1)))(case.index, case.usable(BATCH).T),
        expected(case),
    )


@pytest.mark.slow
@every_index
def test_a_tiled_batch_equals_the_definition(case, x64):
    """Its rows fill several tiles, and the last one only in part."""
    rows = np.random.default_rng(0).integers(len(BATCH), size=20_003)
    x = case.usable(BATCH)[rows]
    wanted = np.array(expected(case))[rows]
    with switch.recording() as taken:
        close(npri.estimate(case.index, x), wanted)
        close(jax.jit(npri.estimate)(case.index, x), wanted)
        if "ginis_by_columns" in taken:
            # A shortcut spared the Gini the runner's tiles. With counts it takes them.
            once = np.ones(x.shape[-1])
            close(npri.estimate(case.index, x, counts=once), wanted)
            close(jax.jit(npri.estimate)(case.index, x, counts=once), wanted)
    assert "traced_tiles" in taken
    assert "numpy_tiles" in taken or isinstance(case.index, npri.Custom)


@every_index
def test_float32_stays_float32_even_with_x64(case, x64):
    x = jnp.asarray(case.usable(BATCH), jnp.float32)
    traced = jax.jit(lambda x: npri.estimate(case.index, x))
    assert traced(x).dtype == npri.estimate(case.index, x).dtype == jnp.float32
    assert_allclose(traced(x), expected(case), atol=5e-7)
    assert "f64[4" not in str(jax.make_jaxpr(traced)(x))


@every_index
@pytest.mark.parametrize("unbiased", [True, False])
def test_weights_and_counts_equal_the_definition(case, unbiased):
    weighted = npri.estimate(
        case.index, case.usable(BATCH), weights=WEIGHTS, unbiased=unbiased
    )
    close(weighted, expected(case, weights=WEIGHTS, unbiased=unbiased))
    counted = npri.estimate(
        case.index, case.usable(BATCH[:2]), counts=COUNTS, unbiased=unbiased
    )
    close(
        counted, expected(case, np.repeat(BATCH[:2], COUNTS, axis=1), unbiased=unbiased)
    )


@pytest.mark.slow
@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize(
    ("case", "method"),
    [
        (case, method)
        for case in FAMILIES
        for method in ["auto", "combinations"][: 1 + bool(case.g)]
    ],
    ids=str,
)
def test_counts_with_weights_and_omission_under_jit(case, unbiased, method, x64):
    x = BATCH[:2].copy()
    x[:, 4] = np.nan
    counts = np.where(np.arange(8) == 4, 0, COUNTS)

    @jax.jit
    def run(x, counts, weights):
        options = {"unbiased": unbiased, "nan_policy": "omit", "method": method}
        return npri.estimate(case.index, x, counts=counts, weights=weights, **options)

    repeated = np.repeat(BATCH[:2], counts, axis=1)
    close(
        run(x, COUNTS, WEIGHTS),
        expected(case, repeated, weights=np.repeat(WEIGHTS, counts), unbiased=unbiased),
    )


@every_index
@pytest.mark.parametrize("scale", [2.0**-1000, 2.0**1000])
def test_extreme_scales_change_nothing(case, scale, x64):
    close(npri.estimate(case.index, case.usable(BATCH) * scale), expected(case))
    close(
        jax.jit(npri.estimate)(case.index, case.usable(BATCH) * scale), expected(case)
    )


@pytest.mark.parametrize("case", BUILT_IN + MEANS, ids=str)
@given(
    x=st.lists(
        st.just(0.0) | st.sampled_from([1.0, 2.0]) | st.floats(1e-9, 1e9),
        min_size=4,
        max_size=6,
    ).filter(any),
    exponent=st.integers(-900, 900),
    random=st.randoms(),
)
def test_order_and_scale_change_nothing(case, x, exponent, random):
    x = list(case.usable(x))
    moved = np.ldexp(random.sample(x, len(x)), exponent)
    assert_allclose(
        npri.estimate(case.index, moved), definition(case, x), rtol=1e-12, atol=1e-15
    )


@every_index
def test_gradient_in_the_data(case, x64):
    gradient = jax.jit(jax.grad(npri.estimate, argnums=1))
    differences = central_difference(lambda x: definition(case, x), BATCH[0])
    assert_allclose(gradient(case.index, BATCH[0]), differences, atol=1e-8)
    x = case.usable(BATCH[1])
    at_ties = np.asarray(gradient(case.index, x))
    assert np.isfinite(at_ties).all()
    assert_allclose(at_ties[[0, 0, 1, 2]], at_ties[[3, 7, 4, 6]], atol=1e-14)
    assert abs(at_ties @ x) < 1e-13  # scale invariance


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [case for case in CASES if jax.tree.leaves(case.index)], ids=str
)
def test_gradient_in_the_parameters(case, x64):
    x = case.usable(np.append(BATCH[0], [0, 0]))
    leaves, structure = jax.tree.flatten(case.index)
    gradient = jax.tree.leaves(jax.grad(npri.estimate)(case.index, x))
    for i, leaf in enumerate(leaves):

        def at(value, i=i):
            return npri.estimate(
                jax.tree.unflatten(structure, [*leaves[:i], value, *leaves[i + 1 :]]), x
            )

        # A band cannot reach past 1, so the difference there is taken on the inner
        # side.
        step = 1e-6
        is_at_the_end = isinstance(case.index, npri.Share) and leaf == 1
        centre = leaf - step if is_at_the_end else leaf
        assert_allclose(gradient[i], central_difference(at, centre, step), atol=1e-8)


@pytest.mark.slow
def test_gradient_in_the_weights(x64):
    for case in [*FAMILIES[:3], THEIL]:
        gradient = jax.grad(
            lambda w, case=case: npri.estimate(case.index, BATCH[1], weights=w)
        )(WEIGHTS)
        differences = central_difference(
            lambda w, case=case: definition(case, BATCH[1], w), WEIGHTS
        )
        assert_allclose(gradient, differences, atol=1e-8)


def test_gradient_at_zero_is_the_one_sided_slope(x64):
    x = np.array([0.0, 1.0, 2.5, 4.0])
    for index in (
        npri.SCV(),
        npri.Product(),
        npri.Asymmetric(1, 2),
        npri.Power(2),
        npri.Gini(),
        *(case.index for case in MEANS[2::5]),
    ):
        slope = (
            npri.estimate(index, x + np.array([1e-8, 0, 0, 0]))
            - npri.estimate(index, x)
        ) / 1e-8
        assert_allclose(
            jax.grad(npri.estimate, argnums=1)(index, x)[0], slope, atol=1e-6
        )


def test_tiny_values_keep_finite_gradients():
    x = jnp.array([1e-30, 3e-30, 1.0, 2.0])
    for index in (npri.SCV(), npri.Shannon(), npri.Power(0.5)):
        assert jnp.isfinite(jax.grad(npri.estimate, argnums=1)(index, x)).all()


@pytest.mark.parametrize(
    "make",
    [
        npri.Power,
        npri.Indicator,
        lambda v: npri.Asymmetric(v, 1),
        lambda v: npri.LinearOrderStatistic([-v, v]),
    ],
)
def test_a_new_parameter_value_does_not_retrace(make, compilations):
    traces = []

    @jax.jit
    def run(index, x):
        traces.append(index)
        return npri.estimate(index, x)

    first = (
        run(make(0.5), BATCH[0]),
        npri.estimate(make(0.5), BATCH[0], method="combinations"),
    )
    before = compilations.count
    second = (
        run(make(0.2), BATCH[0]),
        npri.estimate(make(0.2), BATCH[0], method="combinations"),
    )
    assert len(traces) == 1
    assert 0 < before == compilations.count
    assert first[0] != second[0]


@pytest.mark.parametrize("case", tiered([*FAMILIES[:5], power(0.5)]), ids=str)
def test_many_lengths_cause_few_compilations(case, compilations):
    rng = np.random.default_rng(0)
    for n in rng.choice(np.arange(5, 3000), 200, replace=False):
        npri.estimate(case.index, rng.gamma(2, size=n))
    assert compilations.count <= 10


def test_vmap_over_parameters(x64):
    values = np.array([0.3, 0.5, 0.8, 1.0, 2.0])
    for make, oracle in ((npri.Power, power), (npri.Indicator, indicator)):
        result = jax.vmap(lambda v, make=make: npri.estimate(make(v), BATCH[1]))(values)
        close(result, [definition(oracle(v), BATCH[1]) for v in values])


def test_a_traced_parameter_out_of_range_gives_nan():
    result = jax.vmap(lambda p: npri.estimate(npri.Power(p), BATCH[0]))(
        jnp.array([-1.0, 2.0])
    )
    assert np.isnan(result).tolist() == [True, False]


STEEP = [
    npri.Power(0.5),
    npri.Power(0.95),
    npri.Shannon(),
    npri.Asymmetric(0.5, 2),
    npri.Theil(),
    npri.GeneralizedEntropy(0.5),
    npri.Atkinson(0.5),
]


@pytest.mark.parametrize("index", STEEP, ids=str)
@pytest.mark.parametrize(
    "layout",
    [
        "one sample",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("float32", "long", "batch", "weights", "groups")
        ),
    ],
)
def test_an_infinite_slope_at_zero_keeps_its_sign(index, layout, x64):
    x = np.array([0.0, 1, 2, 5])
    options = {}
    if layout == "long":
        x = np.append(0, np.linspace(1, 5, 3000))
    elif layout == "batch":
        x = np.tile(x, (5000, 1))
    elif layout == "weights":
        options["weights"] = np.array([1, 1.01, 1, 1.01])  # or it leaves the range
    elif layout == "groups":
        options["groups"] = np.zeros(4, int)

    def total(x):
        return npri.estimate(index, x, **options).sum()

    rise = (total(x + 1e-9 * (x == 0)) - total(x)) / 1e-9 / (x == 0).sum()
    slopes = jax.jit(jax.grad(total))(x.astype("f4" if layout == "float32" else "f8"))
    assert np.isfinite(slopes).all()
    # It is steeper than the chord over a step of 1e-9.
    assert (np.asarray(slopes)[x == 0] / rise > 1).all()


SMOOTH = np.random.default_rng(2).lognormal(size=(3, 12))
"""Values, a second sample and weights, with no ties."""
UNITS = np.arange(12) // 2


def interval(method, index=None, weighted=True, **options):
    def limits(x, y, weights):
        masses = {"weights": 1 + weights / 4} if weighted else {}
        found = npri.confidence_interval(
            index or npri.Gini(), x, method=method, n_resamples=99, **masses, **options
        )
        return found.estimate, found.low, found.high, found.standard_error

    return limits


def comparison(method, weighted=True, **options):
    def figures(x, y, weights):
        masses = {"weights": (1 + weights / 4, 1 + weights / 9)} if weighted else {}
        found = npri.compare(
            npri.Gini(), x, y, method=method, n_resamples=99, **masses, **options
        )
        return found.difference, found.low, found.high, found.pvalue

    return figures


def decomposition(index, **options):
    def parts(x, y, weights):
        found = npri.decompose(index, x, UNITS % 3, weights=weights, **options)
        return jax.tree.leaves([found.total, found.within, found.between])

    return parts


def by_replicates(x, y, weights):
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (12, 8))
    design = npri.ReplicateDesign(weights, factors, kind="bootstrap", form="factors")
    found = npri.confidence_interval(npri.Gini(), x, design=design)
    return found.low, found.high


def of_fit(x, y, weights):
    found = npri.goodness_of_fit(x, n_resamples=19)
    return found.ad.statistic, found.cvm.statistic, found.ks.statistic


RESAMPLING = "studentized", "percentile", "basic", "bca", "pareto-tail"
INFERENCE = {
    **{name: interval(name) for name in (*RESAMPLING, "delta", "jackknife")},
    **{name: interval(name, weighted=False) for name in ("parametric", "gamma-exact")},
    "adaptive": interval("adaptive"),
    "plain adaptive": interval("adaptive", weighted=False),
    "adaptive Theil": interval("adaptive", npri.Theil()),
    "adaptive clusters": interval("adaptive", clusters=UNITS),
    "adaptive quantiles": interval("adaptive", npri.QuantileRatio(0.75, 0.25)),
    "plain studentized": interval("studentized", weighted=False),
    "studentized SCV": interval("studentized", npri.SCV(), weighted=False),
    "studentized Theil": interval("studentized", npri.Theil()),
    "studentized clusters": interval("studentized", clusters=UNITS),
    "jackknife clusters": interval("jackknife", clusters=UNITS),
    "jackknife Palma": interval("jackknife", npri.Palma()),
    "Woodruff": interval("delta", npri.QuantileRatio(0.75, 0.25)),
    "pareto-tail Theil": interval("pareto-tail", npri.Theil(), weighted=False),
    "pareto-tail SCV": interval("pareto-tail", npri.SCV(), weighted=False),
    "gamma-exact Asymmetric": interval("gamma-exact", npri.Asymmetric(1, 3), False),
    "replicate weights": by_replicates,
    "compare adaptive": comparison("adaptive"),
    "compare jackknife": comparison("jackknife"),
    "compare delta": comparison("delta"),
    "compare pairs": comparison("jackknife", paired=True),
    "compare studentized": comparison("studentized"),
    "compare pooled": comparison("studentized", weighted=False),
    "decompose Gini": decomposition(npri.Gini()),
    "decompose Theil": decomposition(npri.Theil(), method="delta"),
    "decompose clusters": decomposition(npri.Gini(), clusters=UNITS),
    "goodness of fit": of_fit,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INFERENCE)
def test_the_slopes_of_inference_are_its_finite_differences(name, x64):
    """Along one direction for each argument. The differences are taken in NumPy."""

    def figures(data):
        return jnp.stack(INFERENCE[name](*data))

    jacobian = np.asarray(jax.jit(jax.jacrev(figures))(SMOOTH))
    for argument in range(3):
        direction = np.zeros_like(SMOOTH)
        direction[argument] = np.random.default_rng(argument).normal(size=12)
        above, below = (figures(SMOOTH + step * direction) for step in (1e-6, -1e-6))
        slopes = (jacobian * direction).sum((1, 2))
        assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-5, atol=1e-7)


def test_the_slope_of_an_exact_limit(x64):
    def high(x):
        return npri.confidence_interval(npri.Gini(), x, method="gamma-exact").high

    assert jax.grad(high)(np.array([1.0, 2, 5, 9]))[-1] == pytest.approx(0.00926, 1e-3)
