"""The tuned paths at sizes where they, and not a direct sum, do the work."""

import gc
import math
import subprocess
import sys
import tracemalloc
from fractions import Fraction

import jax
import jax.numpy as jnp
import lmo
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import npri_jax as npri
from npri_jax._backends.common import interpolation

N = 2100
RNG = np.random.default_rng(0)
SAMPLES = {
    "gamma 0.05": RNG.gamma(0.05, size=N),
    "gamma 3": RNG.gamma(3, size=N),
    "gamma 1e4": RNG.gamma(1e4, size=N),
    "pareto 0.8": 1 + RNG.pareto(0.8, size=N),
    "30 decades": 10 ** RNG.uniform(-15, 15, N),
    "zeros and ties": RNG.poisson(2, N).astype(float),
    "one giant": np.append(RNG.gamma(3, size=N - 1), 1e30),
    "two levels": np.repeat([0.0, 3.0], N // 2),
}
WEIGHTS = RNG.uniform(0.1, 5, N)


def _shannon(s, t):
    low = np.minimum(s, t)
    return -(xlogy(low, low) + (1 - low) * np.log1p(-low)) / np.log(2)


PROFILES = {
    "scv": (npri.SCV(), lambda s, t: (s - t) ** 2),
    "product": (npri.Product(), lambda s, t: 4 * s * t),
    "shannon": (npri.Shannon(), _shannon),
    "power": (npri.Power(0.3), lambda s, t: (s**0.3 + t**0.3) / 2**0.7),
    "power 40": (npri.Power(40), lambda s, t: s**40 + t**40),
    "asymmetric": (
        npri.Asymmetric(0.5, 2),
        lambda s, t: (s / 0.2) ** 0.5 * (t / 0.8) ** 2,
    ),
    "asymmetric 60": (
        npri.Asymmetric(60, 20),
        lambda s, t: (s / 0.75) ** 60 * (t / 0.25) ** 20,
    ),
    "indicator": (npri.Indicator(0.25), lambda s, t: 1.0 * (s <= 0.25)),
    "indicator 0.5": (npri.Indicator(0.5), lambda s, t: 1.0 * (s <= 0.5)),
    "indicator 0.6": (npri.Indicator(0.6), lambda s, t: 1.0 * (s <= 0.6)),
    "custom": (
        npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5, smooth=True),
        lambda s, t: 2 * np.sqrt(s * t),
    ),
}


def direct(profile, x, *weightings):
    """Over all ordered pairs, for a kernel (a + b) C × profile(a / (a + b), b / (a +
    b)). Given several vectors of weights, it gives an estimate for each."""
    both = x[:, None] + x
    safe = np.where(both > 0, both, 1)
    kernel = both * profile(x[:, None] / safe, x / safe)
    np.fill_diagonal(kernel, 0)
    estimates = [
        w @ kernel @ w / (w.sum() ** 2 - w @ w) / (2 * np.average(x, weights=w))
        for w in weightings or [np.ones(len(x))]
    ]
    return np.squeeze(estimates)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    list(PROFILES),
)
def test_linear_time_sums_equal_the_direct_sum(name, x64):
    index, profile = PROFILES[name]
    batch = np.stack(list(SAMPLES.values()))
    plain, weighted = np.transpose(
        [direct(profile, x, np.ones(N), WEIGHTS) for x in batch]
    )
    tolerance = {"rtol": 1e-10, "atol": 1e-150}
    assert_allclose(npri.estimate(index, batch), plain, **tolerance)
    # A weighted U-statistic can leave the index's range, which runs between the
    # extremes of the profile.
    shares = np.linspace(0, 1, 1001)
    extremes = (profile(shares, 1 - shares) + profile(1 - shares, shares)) / 2
    weighted = np.clip(weighted, extremes.min(), extremes.max())
    assert_allclose(npri.estimate(index, batch, weights=WEIGHTS), weighted, **tolerance)
    assert_allclose(jax.jit(npri.estimate)(index, batch), plain, **tolerance)


@pytest.mark.parametrize(
    "name",
    ["scv", "product", "shannon", "power", "power 40", "asymmetric", "asymmetric 60"],
)
def test_ordinary_data_need_no_direct_sum(name, monkeypatch):
    def refuse(*args):
        raise AssertionError("fell back to the direct sum")

    monkeypatch.setattr(interpolation, "distinct_rows", refuse)
    rng = np.random.default_rng(1)
    for x in SAMPLES.values():
        bigger = np.append(rng.choice(np.sort(x)[:-1], 20_000), x.max())
        assert npri.standard_error(PROFILES[name][0], bigger) >= 0


@pytest.mark.parametrize(
    "g",
    [
        lambda a, b: jnp.abs(a - b),
        lambda a, b: jnp.maximum(a - 3 * b, 0),
        lambda a, b: jnp.where(a == b, a + b, a * b / (a + b)),
        lambda a, b: jnp.where(
            jnp.abs(a / b - math.sqrt(3)) < 1e-3, a + b, a * b / (a + b)
        ),
    ],
    ids=["kink at ties", "kink elsewhere", "spike at ties", "narrow band"],
)
@pytest.mark.slow
def test_a_kernel_wrongly_declared_smooth_is_still_right(g, x64):
    x = np.round(SAMPLES["gamma 3"], 3) + 0.001
    with jax.numpy_rank_promotion("allow"):
        matrix = np.asarray(g(x[:, None], x[None, :]))
    expected = (matrix.sum() - np.trace(matrix)) / (N * (N - 1)) / (2 * x.mean())
    assert_allclose(
        jax.jit(npri.estimate)(npri.Custom(g, 2, 1, smooth=True), x),
        expected,
        rtol=1e-10,
    )


def test_nearly_constant_data_fall_back_to_their_distinct_values():
    n = 10**6
    x = np.append(np.ones(n - 1), 1 + 2.0**-20)
    expected = 2.0**-40 / (2 + 2.0**-20) / (n * x.mean())
    assert_allclose(npri.estimate(npri.SCV(), x), expected, rtol=1e-12)
    # One deletion takes it all.
    assert_allclose(npri.standard_error(npri.SCV(), x), expected, rtol=1e-8)


@pytest.mark.heavy
def test_an_unverifiable_sum_past_the_limit_is_an_error_or_nan(x64):
    index = npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1, smooth=True)
    x = np.random.default_rng(0).gamma(3, size=300_000)
    with pytest.raises(npri.InputError, match=r"error test.*incomplete"):
        npri.estimate(index, x)
    assert np.isnan(jax.jit(npri.estimate)(index, x))


@pytest.mark.parametrize("name", ["scv", "asymmetric", "indicator", "custom"])
@pytest.mark.slow
def test_gradients_and_errors_on_the_linear_time_path(name, x64):
    index, profile = PROFILES[name]
    x = (
        np.append(SAMPLES["gamma 3"][:-3], [0, 0, 0])
        if name == "scv"
        else SAMPLES["gamma 3"]
    )
    gradient = jax.jit(jax.grad(npri.estimate, argnums=1))(index, x)
    by_definition = jax.jit(
        jax.grad(lambda x: npri.estimate(index, x, method="combinations"))
    )(x)
    assert_allclose(gradient, by_definition, atol=1e-9 * abs(by_definition).max())
    values = npri.influence(index, x, method="jackknife")
    for i in (0, N - 1, int(np.argmax(x))):
        assert_allclose(
            values[i],
            (N - 1) * (direct(profile, x) - direct(profile, np.delete(x, i))),
            atol=1e-9,
        )
    assert_allclose(
        jax.jit(npri.standard_error)(index, x),
        values.std(ddof=1) / math.sqrt(N),
        rtol=1e-9,
    )


@pytest.mark.parametrize("name", ["scv", "shannon", "indicator"])
@pytest.mark.heavy
def test_float32_linear_time_sums(name):
    x = np.random.default_rng(0).gamma(2, size=1_000_000).astype(np.float32)
    index = PROFILES[name][0]
    assert_allclose(
        jax.jit(npri.estimate)(index, x), npri.estimate(index, x), rtol=3e-6
    )


@pytest.mark.parametrize(
    "index", [npri.Minimum(), npri.MthGini(4), npri.SCV(), npri.Indicator(0.6)], ids=str
)
@pytest.mark.parametrize("counted", [False, True])
def test_influence_across_cache_blocks(index, counted):
    rng = np.random.default_rng(0)
    n = 100_000
    x = rng.gamma(2, size=n)
    counts = rng.integers(1, 4, n) if counted else np.ones(n)
    values = npri.influence(index, x, counts=counts, method="jackknife")
    whole = npri.estimate(index, x, counts=counts)
    for i in np.argsort(x)[[0, 2**15 - 1, 2**15, 70_000, -1]]:
        without = npri.estimate(index, x, counts=counts - (np.arange(n) == i))
        assert_allclose(
            values[i], (counts.sum() - 1) * (whole - without), atol=counts.sum() * 1e-13
        )


@pytest.mark.slow
def test_constant_samples_are_exact():
    x = jnp.full(1_000_000, 0.1, jnp.float32)
    for index in (npri.Gini(), npri.SCV(), npri.MthGini(5)):
        assert npri.estimate(index, x) == jax.jit(npri.estimate)(index, x) == 0
    assert npri.standard_error(npri.Shannon(), np.asarray(x)) == 0


def test_consecutive_integers():
    assert npri.estimate(npri.Gini(), np.arange(1, 400_001)) == pytest.approx(
        1 / 3, rel=1e-14
    )


def test_order_statistics_of_fifty_from_a_million(x64):
    n = 1_000_000
    m = 50
    x = np.random.default_rng(0).permutation(n) + 1.0
    # The k-th of m draws from 1..n without replacement has mean k (n + 1) / (m + 1).
    expected = 2 * (40 - 7) / (m * (m + 1))
    index = npri.ExtendedGini(m, 7, 40)
    assert_allclose(
        [npri.estimate(index, x), jax.jit(npri.estimate)(index, x)],
        expected,
        rtol=1e-12,
    )


@pytest.mark.parametrize(("n", "m"), [(150, 150), (400, 200), (1500, 1200)])
def test_any_order_against_exact_arithmetic(n, m):
    x = np.sort(np.random.default_rng(0).integers(1, 1000, n)).tolist()

    def mean_of(k):
        return Fraction(
            sum(
                v * math.comb(i, k - 1) * math.comb(n - 1 - i, m - k)
                for i, v in enumerate(x)
            ),
            math.comb(n, m),
        )

    expected = float((mean_of(m // 2) - mean_of(2)) / (m * Fraction(sum(x), n)))
    index = npri.ExtendedGini(m, 2, m // 2)
    assert_allclose(npri.estimate(index, x), expected, rtol=1e-12)
    assert_allclose(
        jax.jit(npri.estimate)(index, jnp.array(x, jnp.float32)), expected, rtol=2e-5
    )


@pytest.mark.filterwarnings("ignore:'where' used without")  # inside Lmo
def test_l_moments_agree_with_lmo():
    x = SAMPLES["gamma 3"]
    assert_allclose(npri.estimate(npri.Gini(), x), lmo.l_variation(x), rtol=1e-12)
    trimmed = lmo.l_scale(x, trim=(1, 1))  # half of E[X(3:4) - X(2:4)]
    assert_allclose(
        npri.estimate(npri.ExtendedGini(4, 2, 3), x),
        trimmed / (2 * x.mean()),
        rtol=1e-12,
    )


@pytest.mark.parametrize("n", [2, 3, 13, 50, 300])
@pytest.mark.heavy
def test_batches_of_pair_kernels(n, x64):
    x = np.random.default_rng(n).gamma(2, size=(2**23 // n**2 // 100 + 3, 100, n))[:30]
    index, profile = PROFILES["shannon"]
    picked = (np.array([0, 1, -1]), np.array([0, 50, -1]))
    expected = [direct(profile, row) for row in x[picked]]
    assert_allclose(npri.estimate(index, x)[picked], expected, rtol=1e-12)
    assert_allclose(
        np.asarray(jax.jit(npri.estimate)(index, x))[picked], expected, rtol=1e-12
    )


def test_a_large_sample_of_a_rough_custom_pair_kernel():
    index = npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1)
    for verb in (npri.estimate, npri.standard_error):
        assert_allclose(
            verb(index, SAMPLES["gamma 3"]),
            verb(npri.Gini(), SAMPLES["gamma 3"]),
            rtol=1e-12,
        )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.heavy
def test_the_general_engine_runs_in_bounded_memory():
    program = """
import re, jax.numpy as jnp, numpy as np, npri_jax as npri
x = np.random.default_rng(0).gamma(2, size=200)
index = npri.Custom(lambda *v: jnp.max(jnp.array(v)) - jnp.min(jnp.array(v)), 4, 1)
print(npri.estimate(index, x) / npri.estimate(npri.MthGini(4), x))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    ratio, kilobytes = subprocess.check_output(
        [sys.executable, "-c", program], text=True
    ).split()
    assert float(ratio) == pytest.approx(1, rel=1e-12)
    assert int(kilobytes) < 1_000_000


@pytest.mark.parametrize(
    "index", [npri.Gini(), npri.SCV(), npri.Indicator(0.3), npri.Theil()], ids=str
)
def test_no_copy_of_the_sample_waits_for_the_garbage_collector(index):
    x = np.random.default_rng(0).gamma(3, size=100_000)
    npri.standard_error(index, x)
    gc.disable()
    tracemalloc.start()
    try:
        npri.standard_error(index, x)
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert kept < x.nbytes / 4


def test_too_much_work_is_refused_with_its_size():
    with pytest.raises(
        npri.InputError, match=r'8\.25e\+12 tuples of 5.*method="incomplete"'
    ):
        npri.estimate(npri.MthGini(5), np.arange(1000), method="combinations")
    triple = npri.Custom(lambda a, b, c: jnp.cbrt(a * b * c), 3, 1)
    with pytest.raises(npri.InputError, match="tuples of 3"):
        jax.jit(npri.estimate)(triple, np.ones(10_000))
    with pytest.raises(npri.InputError, match="each visited 4,999 times"):
        npri.confidence_interval(triple, np.arange(1000), method="studentized")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"unbiased": False},
        {"weights": np.arange(1.0, 8)},
        {"counts": np.array([3, 0, 1, 1, 2, 5, 1])},
    ],
    ids=["plain", "plug-in", "weights", "counts"],
)
@pytest.mark.slow
def test_the_incomplete_estimator_is_unbiased(options, x64):
    x = np.array([9.0, 1, 0, 4, 30, 2, 2])
    index = npri.ExtendedGini(4, 2, 4)

    def run(key):
        return npri.estimate(
            index, x, method="incomplete", n_terms=50, key=key, **options
        )

    values = np.asarray(jax.vmap(run)(jax.random.split(jax.random.key(0), 4000)))
    assert abs(
        values.mean() - npri.estimate(index, x, **options)
    ) < 4 * values.std() / math.sqrt(len(values))
    assert_allclose(run(7), jax.jit(run)(jax.random.key(7)), rtol=1e-12)
