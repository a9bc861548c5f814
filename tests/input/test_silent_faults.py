"""Input that could give a plausible wrong number gives the right one, a warning or an
error."""

import copy
import multiprocessing
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import npri_jax as npri
from npri_jax import plot
from tests.support.oracle import (
    EXTENDED,
    FAMILIES,
    definition,
    indicator,
    jackknife_error,
    tiered,
)

GINI = npri.Gini()


@pytest.mark.slow
def test_a_custom_kernel_is_what_it_was_when_it_was_made(compilations):
    settings = {}

    def g(a, b):
        return a ** settings["t"] * b ** (1 - settings["t"])

    indices = []
    for settings["t"] in (0.2, 0.3, 0.4):
        indices.append(npri.Custom(g, 2, 1))
    assert_allclose(
        [npri.estimate(index, [1, 2, 3, 10]) for index in indices],
        [0.42768, 0.40637, 0.39386],
        atol=5e-6,
    )
    expected = [special.gamma(1 + t) * special.gamma(2 - t) / 2 for t in (0.2, 0.3)]
    assert_allclose(
        [npri.population_value(index, npri.Gamma(1)) for index in indices[:2]],
        expected,
        rtol=1e-9,
    )
    again = npri.Custom(g, 2, 1)
    before = compilations.count
    assert npri.estimate(again, [1, 2, 3, 10]) == npri.estimate(
        indices[2], [1, 2, 3, 10]
    )
    assert compilations.count == before


def test_a_custom_kernel_that_reads_an_array_in_a_nested_program():
    def made(table):
        inner.table = table
        return npri.Custom(inner, 2, 1)

    def inner(a, b):
        return jax.jit(lambda: jnp.mean(inner.table) * jnp.abs(a - b))()

    assert_allclose(
        [npri.estimate(made(np.full(300, level)), [1, 3]) for level in (1.0, 0.5)],
        [0.5, 0.25],
    )


def root(a, b):
    return jnp.sqrt(a * b)


def test_a_custom_index_can_be_pickled_and_copied():
    index = npri.Custom(root, 2, 0.5)
    assert_allclose(
        [
            npri.estimate(i, [1, 4])
            for i in (pickle.loads(pickle.dumps(index)), copy.deepcopy(index))
        ],
        0.8,
    )


@pytest.mark.slow
def test_the_hessian_of_the_shannon_index(x64):
    hessian = jax.hessian(lambda x: npri.estimate(npri.Shannon(), x))(
        np.array([1.0, 2, 5])
    )
    assert_allclose(hessian, hessian.T, atol=1e-15)
    assert hessian[0, 0] == pytest.approx(-0.17561, abs=5e-6)


@pytest.mark.parametrize(
    "verb",
    [npri.estimate, npri.standard_error, lambda index, x: npri.fit_gamma(x).shape],
)
def test_a_bad_row_alone_has_a_nan_gradient(verb):
    x = jnp.array([[-0.1, 1, 2], [0.1, 1, 2]])
    assert np.isnan(jax.grad(lambda x: jnp.nansum(verb(GINI, x)))(x)).tolist() == [
        [True] * 3,
        [False] * 3,
    ]
    assert np.isnan(jax.jvp(lambda x: verb(GINI, x), (x,), (x,))[1]).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize("case", tiered(FAMILIES), ids=str)
def test_a_weight_of_zero_has_its_one_sided_slope(case, x64):
    x = np.array([1, 2, 5, 3, 0.5, 9])
    w = np.array([1, 1, 2, 1, 0, 0.0])
    slopes = jax.grad(lambda w: npri.estimate(case.index, x, weights=w))(w)
    expected = [
        (definition(case, x, w + step) - definition(case, x, w)) / 1e-8
        for step in 1e-8 * np.eye(6)
    ]
    assert_allclose(slopes, expected, atol=1e-6)


def test_the_known_slope_of_a_weight_of_zero():
    slopes = jax.grad(lambda w: npri.estimate(GINI, jnp.array([1.0, 2, 5]), weights=w))(
        jnp.array([1.0, 1, 0])
    )
    assert slopes[2] == pytest.approx(1.2778, abs=5e-5)


def test_a_stack_of_indices_needs_vmap():
    stack = jax.tree.map(lambda *p: jnp.stack(p), *map(npri.Power, (0.5, 2, 3)))
    for call in (
        lambda: npri.estimate(stack, [1, 2, 5]),
        lambda: npri.population_value(stack, npri.Gamma(1)),
    ):
        with pytest.raises(npri.InputError, match=r"Power's p has shape \(3,\).*vmap"):
            call()
    assert jax.vmap(npri.estimate, (0, None))(stack, np.array([1.0, 2, 5])).shape == (
        3,
    )


FRAME = pd.DataFrame(
    {
        "x": [40, 10, 90, 20],
        "y": [30, 20, 50, 45],
        "w": [1, 8, 1, 5],
        "home": [1, 2, 1, 2],
    }
)


@pytest.mark.parametrize(
    "convert", [lambda series: series, xr.DataArray], ids=["pandas", "xarray"]
)
def test_labelled_inputs_are_paired_by_their_labels(convert):
    x, y, w, home = (
        convert(FRAME.x.sort_values()),
        *(convert(FRAME[name]) for name in ("y", "w", "home")),
    )
    plain = {name: FRAME[name].to_numpy() for name in FRAME}
    assert npri.estimate(GINI, x, weights=w) == pytest.approx(0.64275, abs=5e-6)
    assert_allclose(
        npri.standard_error(GINI, x, clusters=home),
        npri.standard_error(GINI, plain["x"], clusters=plain["home"]),
    )
    for paired, weights, by_position in (
        (True, w, plain["w"]),
        (False, (w, None), (plain["w"], None)),
    ):
        expected = npri.compare(
            GINI, plain["x"], plain["y"], paired=paired, weights=by_position
        )
        assert_allclose(
            npri.compare(GINI, x, y, paired=paired, weights=weights).low, expected.low
        )


def test_frames_and_named_dimensions():
    x = FRAME[["x", "y"]]
    assert_allclose(
        npri.estimate(GINI, x[::-1], axis=0, weights=FRAME.w),
        npri.estimate(GINI, x.to_numpy().T, weights=[1, 8, 1, 5]),
    )
    values, weights = (
        xr.DataArray(a, dims=("year", "person"))
        for a in np.random.default_rng(0).gamma(2, size=(2, 3, 3))
    )
    assert_allclose(
        npri.estimate(GINI, values, weights=weights.T),
        npri.estimate(GINI, values.values, weights=weights.values),
    )
    with pytest.raises(npri.InputError, match="weights runs along 'year'"):
        npri.estimate(GINI, values, weights=weights[:, 0])


@pytest.mark.parametrize("role", ["weights", "counts"])
def test_padding_is_absent_whatever_it_holds(role):
    x = np.array([1, 2, 5, np.nan])
    masses = np.array([1, 1, 1, 0])
    runs = [lambda x, m: npri.estimate(GINI, x, **{role: m})]
    runs += [jax.jit(runs[0]), lambda x, m: jax.jit(lambda m: runs[0](x, m))(m)]
    assert_allclose([run(x, masses) for run in runs], 0.5, rtol=1e-6)
    assert np.isfinite(jax.grad(runs[0])(x, masses)).all()
    with pytest.raises(npri.InputError, match="1 NaN"):
        runs[0](x, masses[::-1])


def test_containers_give_the_result_or_the_way_out():
    assert (
        npri.estimate(GINI, {"a": 1, "b": 3}.values())
        == npri.estimate(GINI, (v for v in (1, 3)))
        == 0.5
    )
    assert npri.compare(
        GINI, [1, 2, 5], [1, 3, 4], paired=True, weights=iter([1, 1, 1])
    ).difference == pytest.approx(0.125)
    for x, way in ((sparse.eye(3), r"\.toarray\(\)"), ({"a": 1}, r"\.values\(\)")):
        with pytest.raises(TypeError, match=way):
            npri.influence(GINI, x)
    with pytest.raises(npri.InputError, match="call once for each"):
        npri.confidence_interval(GINI, [1, 2, 5], confidence_level=[0.9, 0.95])


class OwnPareto:
    def __init__(self, tail):
        self.tail = tail

    def sample(self, key, shape):
        return jax.random.pareto(key, self.tail, shape)


class WithQuantiles(OwnPareto):
    def icdf(self, u):
        return jnp.exp(-jnp.log1p(-u) / self.tail)


def true_values(indices, population):
    return [
        row["true_value"]
        for row in npri.simulate(indices, population, 5, n_replicates=2, key=0).rows()
    ]


@pytest.mark.slow
def test_a_users_quantile_function_gives_the_true_value():
    indices = ["gini", "scv", "mth-gini:4", "theil"]
    assert_allclose(
        true_values(indices, WithQuantiles(1.2)),
        true_values(indices, "pareto:1.2"),
        rtol=1e-4,
    )
    assert true_values("gini", WithQuantiles(1.2)) == pytest.approx([1 / 1.4], abs=1e-6)
    population = OwnPareto(3)
    population.ppf = stats.lognorm(1.5).ppf
    assert_allclose(
        true_values(indices, population),
        true_values(indices, "lognormal:1.5"),
        rtol=1e-5,
    )
    with pytest.raises(npri.InputError, match=r"cv is undefined.*x\^-1.5"):
        true_values("cv", WithQuantiles(1.5))


@pytest.mark.slow
def test_a_true_value_that_still_moves_with_n_is_left_empty():
    with pytest.warns(RuntimeWarning, match="still moves with their number.*icdf"):
        assert np.isnan(true_values("gini", OwnPareto(1.2))).all()


def test_a_study_tells_apart_what_would_read_the_same():
    indices = [
        npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1),
        npri.Custom(lambda a, b: jnp.abs(b - a), 2, 1),
    ]
    populations = [OwnPareto(3), OwnPareto(3)]
    for population in populations:
        population.population_value = lambda index: 0.2
    rows = npri.simulate(indices, populations, 5, n_replicates=9, key=0).rows()
    assert [(row["population"], row["index"]) for row in rows[::3]] == [
        ("OwnPareto", "custom:lambda"),
        ("OwnPareto #2", "custom:lambda #2"),
    ]
    assert rows[0]["bias"] == rows[1]["bias"] != rows[2]["bias"]


def test_the_coverage_plot_knows_its_studys_level():
    study = npri.simulate(
        "gini",
        "gamma:3",
        5,
        n_replicates=200,
        key=0,
        intervals="delta",
        confidence_level=0.8,
    )
    lines = [
        plot.coverage(study, ax=Figure().subplots(), **given).lines[-1]
        for given in ({}, {"confidence_level": 0.95})
    ]
    assert [line.get_ydata()[0] for line in lines] == [0.8, 0.95]


@pytest.mark.parametrize("index", [GINI, npri.Minimum(), npri.SCV()], ids=str)
def test_an_asymptotic_variance_that_rounding_would_swamp_is_refused(index):
    with pytest.raises(npri.InputError, match="lost to rounding"):
        npri.asymptotic_variance(index, npri.LogNormal(15))
    single = jax.jit(
        lambda sigma: npri.asymptotic_variance(index, npri.LogNormal(sigma))
    )(jnp.array([4.0, 8.0]))
    assert np.isnan(single[1])
    assert_allclose(
        single[0], npri.asymptotic_variance(index, npri.LogNormal(4)), rtol=1e-2
    )


@pytest.mark.parametrize("case", tiered(FAMILIES), ids=str)
def test_the_jackknife_with_several_dominant_weights(case):
    x = np.array([3, 0, 1, 1, 0, 3, 9.0])
    for weights in ([1e16, 1, 1, 2e16, 1, 1, 1], [1e30, 1e10, 1e20, 1, 1, 1, 1e5]):
        expected = jackknife_error(lambda x, w: definition(case, x, w), x, weights)
        assert_allclose(
            npri.standard_error(case.index, x, weights=weights), expected, rtol=1e-10
        )


@pytest.mark.parametrize("index", [GINI, EXTENDED.index], ids=str)
def test_the_same_in_float32(index):
    x = np.array([3, 0, 1, 1, 0, 3, 9.0])
    weights = np.array([1e7, 1, 1, 2e7, 1, 1, 1])
    expected = npri.standard_error(index, x, weights=weights)
    assert_allclose(
        jax.jit(npri.standard_error)(index, x, weights=weights), expected, rtol=1e-5
    )


@pytest.mark.parametrize("n", [40, 1600])
def test_the_indicator_takes_no_quotient(n):
    x = np.float32(np.random.default_rng(0).integers(1, 13, n))
    equations = jax.make_jaxpr(npri.Indicator(0.4).kernel)(x, x).eqns
    assert [
        equation.invars[1].val
        for equation in equations
        if equation.primitive.name == "div"
    ] == [2]
    both = x[:, None] + x
    expected = ((5 * x[:, None] <= 2 * both) * np.float64(both)).sum() / (
        2 * (n - 1) * x.sum()
    )
    assert_allclose(jax.jit(npri.estimate)(npri.Indicator(0.4), x), expected, rtol=1e-6)
    assert_allclose(
        npri.estimate(npri.Indicator(0.4), x[:30]),
        definition(indicator(0.4), x[:30]),
        rtol=1e-13,
    )


class LikeCuPy:
    """An array whose library takes its device from the context alone."""

    float32 = np.float32
    dtype = np.float64
    entered = 0

    def __init__(self, values):
        self.values, self.device = np.asarray(values, float), self

    def __dlpack__(self, **options):
        return self.values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.values.__dlpack_device__()

    def __array_namespace__(self):
        return self

    def __enter__(self):
        self.entered += 1

    def __exit__(self, *error):
        pass

    def asarray(self, values):
        return LikeCuPy(values)


def test_a_library_whose_asarray_takes_no_device():
    x = LikeCuPy([1, 3])
    assert (npri.estimate(GINI, x).values, x.entered) == (0.5, 1)


def test_ties_void_the_test_of_fit():
    x = np.random.default_rng(0).gamma(6, 5, 100)
    with pytest.warns(RuntimeWarning, match="too many ties for a p-value"):
        heaped = npri.goodness_of_fit(5 * np.round(x / 5), n_resamples=9)
    assert np.isnan([heaped.ks.pvalue, heaped.cvm.pvalue, heaped.ad.pvalue]).all()
    assert npri.goodness_of_fit(x.round(2), n_resamples=99).ks.pvalue > 0.05


FORKED = """
import multiprocessing, numpy as np, npri_jax as npri
x = np.random.default_rng(0).gamma(2, size=1700)
def interval(_):
    return float(npri.confidence_interval(npri.Gini(), x, method="percentile").low)
def study(_):
    try:
        npri.simulate("gini", "gamma:1", 5, n_replicates=9, key=0)
    except RuntimeError as error:
        return str(error)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(study, [0]).get(60) is None  # JAX has not started yet
expected = interval(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert abs(pool.apply_async(interval, [0]).get(60) - expected) < 1e-12
    assert "spawn" in pool.apply_async(study, [0]).get(60)
"""


@pytest.mark.slow
@pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="needs fork"
)
def test_a_forked_worker_never_hangs():
    subprocess.run([sys.executable, "-c", FORKED], check=True, capture_output=True)


@pytest.mark.slow
def test_csv_is_utf8_whatever_the_console(tmp_path):
    (tmp_path / "x.csv").write_text("city,x\nŁódź,1\nŁódź,2\n", encoding="utf-8")
    command = [
        sys.executable,
        "-m",
        "npri_jax",
        "analyze",
        tmp_path / "x.csv",
        "--by",
        "city",
        "--format",
        "csv",
    ]
    assert (
        "Łódź"
        in subprocess.check_output(
            command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
        ).decode()
    )
