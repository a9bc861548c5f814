"""The array, precision and error rules."""

import subprocess
import sys
from decimal import Decimal

import array_api_strict as strict
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npri_jax as npri
from tests.support.oracle import CASES, FAMILIES, definition, reported

GINI = npri.Gini()
X = [1.0, 2.5, 0.1, 7.0, 3.0, 1 / 3]
VERBS = {
    "estimate": lambda x, **k: npri.estimate(npri.Power(0.3), x, **k),
    "influence": lambda x, **k: npri.influence(GINI, x, **k)[..., 0],
    "standard_error": lambda x, **k: npri.standard_error(npri.SCV(), x, **k),
    "interval": lambda x, **k: npri.confidence_interval(GINI, x, **k).high,
    "bootstrap": lambda x, **k: (
        npri.confidence_interval(GINI, x, method="studentized", n_resamples=99, **k).low
    ),
    "compare": lambda x, **k: npri.compare(GINI, x, x, **k).standard_error,
    "fit": lambda x, **k: npri.fit_gamma(x, **k).rate,
    "test of fit": lambda x, **k: (
        npri.goodness_of_fit(x, n_resamples=9, **k).cvm.statistic
    ),
}
every_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)


@pytest.fixture(params=[False, True], ids=["x32", "x64"])
def either_precision(request):
    with jax.enable_x64(request.param):
        yield request.param


@pytest.mark.parametrize(
    "x",
    [
        [1, 2, 3],
        (3, 1, 2),
        range(1, 4),
        np.array([3, 1, 2]),
        np.array([3, 1, 2], np.uint8),
        np.array([3, 1, 2], np.float32),
        [Decimal(1), Decimal(2), Decimal(3)],
        pd.Series([3, 1, 2], index=[0, 0, 1]),
        pd.Series([3, 1, 2], dtype="Int64"),
        pl.Series([3, 1, 2]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_host_input_gives_float64(x, either_precision):
    before = list(x)
    value = npri.estimate(GINI, x)
    assert type(value) is np.float64
    assert_allclose(
        [value, npri.estimate(GINI, x, unbiased=False)], [1 / 3, 2 / 9], rtol=1e-15
    )
    assert list(x) == before
    assert jax.config.jax_enable_x64 == either_precision


@pytest.mark.slow
@every_verb
def test_what_goes_in_comes_out(verb, either_precision):
    expected = verb(np.array(X))
    assert np.asarray(expected).dtype == np.float64
    assert not isinstance(expected, jax.Array)
    for dtype in [jnp.float32, jnp.float64][: 1 + either_precision]:
        x = jnp.asarray(X, dtype)
        for result in (verb(x), jax.jit(verb)(x)):
            assert isinstance(result, jax.Array)
            assert result.dtype == dtype
            assert_allclose(
                result, expected, rtol=1e-11 if dtype == jnp.float64 else 5e-5
            )
    foreign = verb(strict.asarray(X))
    assert foreign.__array_namespace__() is strict
    assert float(foreign) == expected


@pytest.mark.parametrize("case", FAMILIES, ids=str)
def test_host_input_keeps_float64_inside_a_callers_trace(case):
    seen = []

    def function(scale):
        seen.append(npri.estimate(case.index, np.array(X)))
        return scale * float(seen[-1])

    jax.jit(function)(1.0), jax.grad(function)(1.0)
    assert_allclose(seen, definition(case, X), rtol=1e-13)


def test_numpy_data_with_a_traced_parameter():
    value = jax.jit(lambda p: npri.estimate(npri.Power(p), np.array(X) * 1e300))(0.3)
    assert_allclose(value, VERBS["estimate"](X), rtol=1e-6)
    with pytest.raises(npri.InputError, match="1 negative value"):
        jax.jit(lambda p: npri.estimate(npri.Power(p), [1, -2, 3]))(0.3)


def test_other_jax_types():
    large = jnp.array([10**9, 2 * 10**9, 2 * 10**9], jnp.int32)
    assert npri.estimate(GINI, np.asarray(large)) == pytest.approx(0.2, rel=1e-15)
    for run in (npri.estimate, jax.jit(npri.estimate)):
        assert_allclose(run(GINI, large), 0.2, rtol=1e-6)
        assert run(GINI, jnp.array(X, jnp.bfloat16)).dtype == jnp.bfloat16


def test_batches_and_axes():
    x = np.random.default_rng(0).gamma(2, size=(3, 5, 4))
    w = np.arange(1.0, 6)
    expected = np.apply_along_axis(
        lambda row: npri.estimate(GINI, row, weights=w), 1, x
    )
    assert_allclose(npri.estimate(GINI, x, axis=1, weights=w), expected)
    assert_allclose(npri.estimate(GINI, x, axis=-2, weights=w[None, :, None]), expected)
    assert npri.influence(GINI, x, axis=1).shape == x.shape
    assert npri.estimate(GINI, x, axis=None) == npri.estimate(GINI, x.ravel())
    assert npri.estimate(GINI, np.ones((0, 5))).shape == (0,)
    for frame in (pd.DataFrame(x[0]), pl.DataFrame(x[0])):
        assert_allclose(npri.estimate(GINI, frame, axis=0), npri.estimate(GINI, x[0].T))
    replicate_weights = np.stack([w, w[::-1]])
    assert_allclose(
        npri.estimate(GINI, x[0, :, 0], weights=replicate_weights)[0], expected[0, 0]
    )


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([0, 0, 0, 0], "all zero"),
        ([], "is empty"),
        ([5], "has 1 observation, but .* needs at least"),
        ([3, -4, 1, -9], "2 negative values, the first at position 1"),
        ([1, 2, np.inf, 3], "1 infinite value, at position 2"),
        ([1, np.nan, 3, 4], "position 1.*nan_policy"),
        ([[1], [2], [3]], r"shape is \(3, 1\).*axis"),
        (
            [[1, 2, 3, 4], [0, 0, 0, 0]],
            "1 of 2 samples, the first at position 1.*all zero",
        ),
    ],
)
def test_bad_input_names_its_cause(case, array, x, message):
    with pytest.raises(npri.InputError, match=message):
        npri.estimate(case.index, array(x))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, np.nan, 1]}, "weights has 1 NaN.*nan_policy"),
        ({"weights": [1, -1, 1]}, "weights has 1 negative"),
        ({"weights": [1, 0, 0]}, "has 1 observation.*zero weight"),
        ({"weights": [1, 1]}, r"weights has shape \(2,\)"),
        ({"counts": [1, 1.5, 1]}, "fractional.*weights="),
        ({"axis": 1}, "out of range"),
        ({"nan_policy": "drop"}, "nan_policy must be one of"),
        ({"method": "fast"}, "method must be one of"),
        ({"n_terms": 10}, "incomplete"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.estimate(GINI, [1, 2, 3], **options)


@pytest.mark.parametrize(
    "x",
    [["1", "2"], [1j, 2], pd.Series(["a", "b"]), {1, 2}, np.arange(3).astype("m8[s]")],
)
def test_what_is_no_number_is_a_type_error(x):
    with pytest.raises(TypeError, match="real numbers"):
        npri.estimate(GINI, x)


def test_arguments_in_the_wrong_place():
    with pytest.raises(TypeError, match="must be an index"):
        npri.estimate([1, 2], GINI)
    with pytest.raises(TypeError, match=r"call it: Gini\(\)"):
        npri.estimate(npri.Gini, [1, 2])


@pytest.mark.parametrize(
    "x",
    [
        [1, np.nan, 3],
        [1, None, 3],
        np.ma.array([1, -99, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pl.Series([1, None, 3]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_missing_values(x):
    with pytest.raises(npri.InputError, match="nan_policy"):
        npri.estimate(GINI, x)
    assert npri.estimate(GINI, x, nan_policy="omit") == 0.5
    assert np.isnan(npri.estimate(GINI, x, nan_policy="propagate"))


@pytest.mark.slow
@every_verb
def test_omitting_equals_dropping(verb, x64):
    x = np.array([[*X, np.nan, np.nan], [*X[:3], np.nan, *X[3:], 2.0]])
    expected = [verb(row[~np.isnan(row)]) for row in x]
    assert_allclose(verb(x, nan_policy="omit"), expected, rtol=1e-11)
    assert_allclose(
        jax.jit(lambda x: verb(x, nan_policy="omit"))(x), expected, rtol=1e-11
    )


@every_verb
def test_under_tracing_a_bad_row_alone_is_nan(verb):
    x = np.tile(np.float32(X), (5, 1))
    x[1, 2], x[2, 0], x[3, 1], x[4] = -1, np.nan, np.inf, 0
    result = jax.jit(jax.vmap(verb))(x)
    assert_array_equal(np.isnan(result), [False, True, True, True, True])
    assert_allclose(result[0], verb(X), rtol=5e-5)


@pytest.mark.slow
def test_a_bad_row_leaves_other_gradients_finite():
    x = jnp.array([X, [np.nan] * 6])
    gradient = jax.grad(
        lambda p: jnp.nansum(npri.estimate(npri.Power(p[0]), x * p[1]))
    )(jnp.array([2.0, 1.0]))
    assert_allclose(
        gradient[0], jax.grad(lambda p: npri.estimate(npri.Power(p), X))(2.0), rtol=1e-5
    )


def test_small_known_answers():
    assert npri.estimate(GINI, [0, 0, 7]) == 1
    assert npri.estimate(GINI, [5e-324, 1.5e-323]) == 0.5
    assert npri.estimate(GINI, [2, 6, 20], counts=[4, 2, 1]) == pytest.approx(
        0.55, rel=1e-15
    )
    assert (
        npri.estimate(GINI, [1, 2, 3], weights=[1, np.nan, 1], nan_policy="omit") == 0.5
    )
    for weights in ([0.2, 0.3, 0.5], [2, 3, 5], [2e-300, 3e-300, 5e-300]):
        assert npri.estimate(GINI, [1, 2, 3], weights=weights) == pytest.approx(
            205 / 713, rel=1e-15
        )
        assert npri.estimate(
            GINI, [1, 2, 3], weights=weights, unbiased=False
        ) == pytest.approx(41 / 230, rel=1e-15)


@pytest.mark.parametrize("case", FAMILIES, ids=str)
def test_lopsided_weights_and_one_counted_value(case):
    weights = [1e18, 1, 2, 1, 3, 1]
    assert_allclose(
        npri.estimate(case.index, X, weights=weights),
        reported(case.index, definition(case, X, weights)),
        rtol=1e-12,
    )
    for run in (npri.estimate, jax.jit(npri.estimate)):
        assert_allclose(
            run(case.index, np.array([3.0]), counts=np.array([4])),
            definition(case, [3] * 4),
            atol=1e-7,
        )


@pytest.mark.slow
def test_importing_is_light_and_changes_no_configuration():
    program = """
import sys, jax
before = dict(jax.config.values)
import npri_jax as npri
npri.estimate(npri.Gini(), [1, 2, 3])
heavy = "typer", "rich", "pandas", "matplotlib", "scipy.special"
print([name for name in heavy if name in sys.modules])
npri.estimate(npri.SCV(), [1, 2, 3], method="combinations")
print({name for name, value in before.items() if jax.config.values[name] != value})
"""
    assert subprocess.check_output(
        [sys.executable, "-c", program], text=True
    ).split() == ["[]", "set()"]


@pytest.mark.skipif(
    sys.platform != "linux", reason="reads the memory in use from /proc"
)
@pytest.mark.slow
def test_importing_leaves_the_allocator_alone():
    program = """
import re, sys, numpy as np, jax
if sys.argv[1:]:
    import npri_jax
status = lambda: open("/proc/self/status").read()
resident = lambda: int(re.search(r"VmRSS:\\s*(\\d+)", status())[1])
before, arrays = resident(), [np.ones(2**21) for _ in range(12)]
del arrays[:-1]
print(resident() - before)
"""
    without, beside = (
        int(subprocess.check_output([sys.executable, "-c", program, *flag]))
        for flag in ([], ["on"])
    )
    assert beside < without + 16 * 1024  # of the 176 MB that were freed


def test_traced_counts_that_are_fractions_give_nan():
    counts = jnp.array([[1, 2, 1], [1, 1.5, 1]])
    assert np.isnan(
        jax.jit(npri.estimate)(GINI, jnp.arange(3.0), counts=counts)
    ).tolist() == [False, True]


def test_a_weighted_order_past_the_limit_is_refused():
    x = np.arange(600.0)
    with pytest.raises(npri.InputError, match="limited to 500 in float64"):
        npri.estimate(npri.MthGini(501), x, weights=x + 1)
    with pytest.raises(npri.InputError, match="limited to 64 in float32"):
        jax.jit(npri.estimate)(npri.MthGini(65), x, weights=x + 1)


def test_missing_counts_beside_a_traced_key():
    def estimate(key):
        counts = np.array([2000, np.nan, 3000, 1000])
        options = {"counts": counts, "nan_policy": "omit", "n_resamples": 300}
        return npri.confidence_interval(
            npri.Gini(), [1, 2, 3, 9], method="studentized", key=key, **options
        )

    found = jax.eval_shape(estimate, jax.random.key(0))
    assert found.replicates.shape == (300,)
