"""The accelerator's programs and the sums by group, against NumPy and the plain path.

They run on a CPU here. tests/backends/test_gpu.py takes them to a real device.
"""

import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends import catalogue, switch
from npri_jax._backends.common.runs import sums_around_ties
from npri_jax._backends.common.thresholds import SHORT_RUN
from npri_jax._backends.cpu import group_entropies
from npri_jax._base.target import Target, compiling_for
from tests.support.oracle import central_difference, slow

GINI = npri.Gini()
THEIL = npri.Theil()
OF_RANK = [
    GINI,
    npri.Maximum(),
    npri.ExtendedGini(5, 2, 4),
    npri.Share(0.22, 0.63),
    npri.Palma(),
    npri.QuantileRatio(0.9, 0.3),
    npri.Concentration(),
]
OF_SUMS = [
    THEIL,
    npri.MeanLogDeviation(),
    npri.GeneralizedEntropy(2.5),
    npri.Atkinson(0.5),
    npri.Atkinson(30),
    npri.CoefficientOfVariation(),
    npri.Hoover(),
]
OPTIONS = ["none", "plug-in", "counts", "weights", "plug-in weights", "omit"]


def options_for(index, name, n):
    rng = np.random.default_rng(1)
    options = {}
    if "plug-in" in name:
        options["unbiased"] = False
    if name == "counts":
        options["counts"] = rng.integers(0, 4, n)
    if "weights" in name:
        options["weights"] = rng.uniform(0.2, 3, n) * (rng.random(n) > 0.1)
    if name == "omit":
        options["nan_policy"] = "omit"
    if index == npri.Concentration():
        options["rank_by"] = rng.integers(0, n // 2, n)
    return options


def incomes(shape, name):
    x = np.random.default_rng(0).gamma(2, size=shape) + 0.1
    if name == "omit":
        x[..., ::7] = np.nan
    return x


def with_slopes(function, x):
    def total(x):
        values = function(x)
        return jnp.nansum(values), values

    slopes, values = jax.jit(jax.grad(total, has_aux=True))(x)
    return np.asarray(values), np.asarray(slopes)


def assert_is_the_gradient(slopes, function, x):
    """Along some directions, by differences of NumPy's estimates."""
    directions = np.random.default_rng(2).normal(size=(3, *x.shape))

    def along(steps):
        return np.nansum(function(x + np.tensordot(steps, directions, 1)))

    expected = central_difference(along, np.zeros(3), step=1e-7)
    found = (directions * slopes).reshape(3, -1).sum(1)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


def crossed(indices):
    """Each index has one kind of masses in the quick tier, and the rest are slow."""
    return [
        (pytest.param if (i - j) % len(OPTIONS) == 0 else slow)(index, name)
        for (i, index), (j, name) in itertools.product(
            *map(enumerate, (indices, OPTIONS))
        )
    ]


def test_no_shortcut_serves_a_target_outside_its_folder():
    folders = {
        "numpy": Target.NUMPY,
        "cpu": Target.CPU,
        "accelerator": Target.ACCELERATOR,
    }
    checked = set()
    for shortcut in catalogue.every_shortcut():
        folder = shortcut.attempt.__module__.split(".")[2]
        if folder in folders:
            assert shortcut.targets == (folders[folder],), shortcut.name
            checked.add(folder)
    assert checked == set(folders)


@pytest.mark.parametrize("index", [GINI, npri.Shannon(), npri.Atkinson(0.5)], ids=str)
def test_no_trick_of_a_cpu_reaches_an_accelerator(index, x64):
    def operations(platform):
        traced = jax.jit(functools.partial(npri.estimate, index)).trace(
            jax.ShapeDtypeStruct((40_000, 50), np.float64)
        )
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        return set(re.findall(r"stablehlo\.(\w+)", text))

    loops_and_products = {"while", "dot_general"}
    assert loops_and_products <= operations("cpu")
    assert not loops_and_products & operations("cuda")
    # A CPU has a logarithm of its own.
    assert "log" in operations("cuda") or index == GINI


@pytest.mark.parametrize(("index", "name"), crossed(OF_RANK), ids=str)
def test_an_accelerators_slopes_of_long_rows(index, name, x64):
    x = incomes((2, 300), name)
    function = functools.partial(npri.estimate, index, **options_for(index, name, 300))
    with compiling_for(Target.ACCELERATOR):
        values, slopes = with_slopes(function, x)
    assert_allclose(values, function(x), rtol=1e-12)
    assert_is_the_gradient(slopes, function, x)


@pytest.mark.parametrize(("index", "name"), crossed(OF_RANK + OF_SUMS), ids=str)
def test_groups_by_segment(index, name, x64):
    n = 400
    x = incomes(n, name)
    # Group 7 is empty, 8 has one row and 9 a bad one. Some rows are in no group.
    ids = np.random.default_rng(3).choice(7, n, p=np.arange(1, 8) / 28)
    ids[1:7] = 8, 9, 9, 9, -1, 10
    x[3] = -1
    options = options_for(index, name, n) | {"n_groups": 10, "on_invalid": "nan"}
    in_a_group = (ids >= 0) & (ids < 10)

    def on_host(x):
        return npri.estimate(index, x, groups=ids, domain=in_a_group, **options)

    def traced(x):
        return npri.estimate(index, x, groups=jax.jit(jnp.asarray)(ids), **options)

    values, slopes = with_slopes(traced, x)
    assert_allclose(values, on_host(x), rtol=1e-12, atol=1e-15)
    assert np.isfinite(values[:7]).all()
    assert not slopes[2:7].any()
    assert_is_the_gradient(slopes, on_host, x)


def hard_groups(name):
    """Small groups, in which one row may hold nearly all of a sum."""
    groups = [
        [1, 2, 1e18, 3, 2],
        [1, 2, 1e-18, 3, 2],
        [1, 1, 1, 1.001, 9],
        [0, 0, 0, 0, 5],
        [0, 1, 2, 3, 4],
        [0.1] * 5,
        [1, 2, -1, 3, 4],
        *incomes((20, 5), "none") ** 4,
        incomes(200, name),
    ]
    ids = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    order = np.random.default_rng(7).permutation(len(ids))
    return np.concatenate(groups)[order], ids[order]


@pytest.mark.parametrize(("index", "name"), crossed([GINI, *OF_SUMS]), ids=str)
def test_errors_by_segment(index, name, x64):
    x, ids = hard_groups(name)
    options = options_for(index, name, len(x)) | {"on_invalid": "nan"}
    if "weights" in name:
        options["weights"] *= np.where(np.arange(len(x)) % 9 == 0, 1e7, 1)
    # The last group is empty.
    options["n_groups"] = ids.max() + 2
    methods = ["delta"] if index == npri.Hoover() else ["delta", "jackknife"]

    def errors(x, ids):
        error = functools.partial(npri.standard_error, index, x, groups=ids, **options)
        return [error(method=method) for method in methods]

    with switch.recording() as taken:
        found = jax.jit(errors)(x, ids)
    assert "classes_by_size" not in taken
    assert_allclose(found, errors(x, ids), rtol=1e-8, atol=1e-14)
    assert np.isfinite(found[-1]).sum() > 15


@pytest.mark.slow
@pytest.mark.parametrize("index", [GINI, THEIL, npri.Atkinson(2)], ids=str)
def test_errors_by_segment_in_float32_and_in_a_batch(index):
    x = incomes((2, 200_000), "none").astype(np.float32)
    x[0, -1] = 1e6
    ids = np.maximum(np.arange(200_000) - 150_000, 0) // 20
    error = functools.partial(npri.standard_error, index, groups=ids)
    with compiling_for(Target.ACCELERATOR):
        found = jax.jit(error)(x)
    assert found.dtype == np.float32
    assert_allclose(found, error(x), rtol=2e-5)


@pytest.mark.slow
def test_the_gradient_of_errors_by_segment(x64):
    x = incomes(60, "none")
    error = functools.partial(npri.standard_error, THEIL, groups=np.arange(60) % 3)
    _, slopes = with_slopes(error, x)
    assert_is_the_gradient(slopes, error, x)


@pytest.mark.slow
@pytest.mark.parametrize("index", [GINI, npri.MthGini(3), npri.Palma(), THEIL], ids=str)
@pytest.mark.parametrize("n_groups", [None, 3])
def test_ties_and_second_derivatives_are_the_plain_paths(index, n_groups, x64):
    x = incomes(300, "none").round(1)
    counts = np.random.default_rng(4).integers(0, 3, 300)
    direction = np.random.default_rng(5).normal(size=300)
    groups = None if n_groups is None else np.arange(300) % n_groups

    def derivatives():
        def loss(x):
            return (npri.estimate(index, x, counts=counts, groups=groups) ** 2).sum()

        return jax.jit(lambda x: jax.jvp(jax.grad(loss), (x,), (direction,)))(x)

    with compiling_for(Target.ACCELERATOR):
        found = derivatives()
    with switch.switched_off():
        assert_allclose(found, derivatives(), rtol=0, atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("index", [GINI, npri.MthGini(4), npri.Palma(), THEIL], ids=str)
@pytest.mark.parametrize("has_groups", [False, True])
def test_float32_keeps_its_digits_in_a_large_tied_sample(index, has_groups):
    n = 300_000
    rng = np.random.default_rng(0)
    x = (rng.gamma(2, size=n).round(1) + 0.1).astype(np.float32)
    options = {"weights": rng.uniform(1, 2, n).astype(np.float32), "unbiased": False}
    if has_groups:
        # One vast group among so many that their bins have no copies.
        options |= {"groups": np.maximum(np.arange(n) - n + 50_000, 0) // 10}
    function = functools.partial(npri.estimate, index, **options)
    with compiling_for(Target.ACCELERATOR):
        values, slopes = with_slopes(function, x)
        with jax.enable_x64(True):
            _, expected = with_slopes(function, x.astype(np.float64))
    assert values.dtype == np.float32
    assert_allclose(values, function(x), rtol=1e-5)
    # Ties at a share's cut have a slope that hangs on the last digits of their mass.
    errors = np.abs(slopes - expected)[:250_000] / np.abs(expected[:250_000]).max()
    assert np.quantile(errors, 0.9) < 1e-5


def test_a_dominant_weight_keeps_the_digits_of_every_group(x64):
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=2000)
    options = {
        "weights": 10.0 ** rng.uniform(-12, 12, 2000),
        "groups": np.arange(2000) % 400,
    }
    function = functools.partial(npri.estimate, GINI, **options)
    assert_allclose(jax.jit(function)(x), function(x), rtol=1e-12)


@pytest.mark.parametrize("length", [1, 32, 33, 1100, 40_000])
@pytest.mark.parametrize("runs", ["long", "short"])
def test_running_sums_within_runs(length, runs, x64):
    rng = np.random.default_rng(length)
    values = 10 ** rng.uniform(-9, 9, (2, length))
    codes = np.sort(rng.choice(9, (2, length), p=np.arange(9) ** 3 / 1296))
    if runs == "short":
        codes = np.arange(length) // np.array([[3], [SHORT_RUN]]) - 4
    with jax.numpy_rank_promotion("allow"):
        found = jax.jit(sums_around_ties)(values, [codes])
    for row, code in itertools.product(range(2), [*range(-4, 9), codes[1, -1]]):
        run = values[row, codes[row] == code]
        before, after = (np.asarray(side)[row, codes[row] == code] for side in found)
        assert_allclose(before, np.cumsum([0, *run])[:-1], rtol=1e-12)
        assert_allclose(after[::-1], np.cumsum([0, *run[::-1]])[:-1], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cpus_entropies_give_way_where_they_would_be_wrong(dtype, retraced):
    retraced(group_entropies, GROUP_TILE=16, MANY_GROUP_TILES=1)
    ids = np.arange(150) % 5
    usual = incomes(150, "none").astype(dtype)
    with_bad_values = np.concatenate([[-1, np.nan, 0], usual[3:]]).astype(dtype)
    with_constant = np.where(ids == 0, dtype(0.1), usual)
    vast = usual * np.where(ids == 0, np.finfo(dtype).max / 10, 1).astype(dtype)
    function = functools.partial(npri.estimate, THEIL, groups=ids, on_invalid="nan")
    with jax.enable_x64(dtype == np.float64), switch.recording() as taken:
        compiled = jax.jit(function)
        for x in (usual, with_bad_values, with_constant, vast):
            assert_allclose(compiled(x), function(x), rtol=50 * np.finfo(dtype).eps)
    assert "entropies_in_tiles" in taken
