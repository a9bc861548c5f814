"""Inside `shard_map`, with its default check of what varies between devices."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, PartitionSpec

import npri_jax as npri
from npri_jax._base.target import Target, compiling_for
from tests.support.oracle import CUSTOM_PAIR, CUSTOM_TRIPLE, GINI_OF_MASSES, slow

pytestmark = pytest.mark.every_platform

GINI = npri.Gini()
SCV = npri.SCV()
THEIL = npri.Theil()


def with_gradient(function):
    return lambda x: (function(x), jax.grad(lambda x: function(x).sum())(x))


def estimates(index, **options):
    return with_gradient(functools.partial(npri.estimate, index, **options))


def by_group(verb, index):
    def run(x):
        ids = np.arange(x.shape[-1]) % 7
        return verb(index, x, groups=ids)

    return run


def of_laws(x):
    law = npri.LogNormal(x[0, 0])
    values = [
        npri.population_value(SCV, law),
        npri.asymptotic_variance(npri.MthGini(9), law),
        npri.sampling_distribution(GINI, law, 50, n_replicates=4000, key=0)[0],
        npri.estimate(npri.Power(x[0, 0]), np.arange(1.0, 2000)),
    ]
    return jnp.stack(values)[None]


def job(name, function, *shape, tier=slow):
    case = tier(function, shape)
    return pytest.param(*case.values, marks=case.marks, id=name)


JOBS = [
    job("gini", estimates(GINI), 4000, 50, tier=pytest.param),
    job("narrow", estimates(GINI), 40_000, 5),
    job("networks", estimates(GINI), 1000, 300),
    job("long", estimates(npri.MthGini(40)), 2, 100_000),
    job("weights", estimates(GINI, weights=np.arange(1.0, 501)), 400, 500),
    job("rotations", estimates(npri.Shannon()), 200, 1100),
    job("interpolation", estimates(SCV), 2, 200_000),
    job("search", estimates(npri.Indicator(0.3)), 2, 200_000),
    job("shares", estimates(npri.Palma()), 4000, 50),
    job("custom pair", estimates(CUSTOM_PAIR.index), 2, 2000),
    job("custom triple", estimates(CUSTOM_TRIPLE.index), 20, 60),
    job("incomplete", estimates(GINI, method="incomplete"), 2, 60),
    job("lenient", estimates(THEIL, on_invalid="nan"), 4000, 50),
    job("gamma", estimates(GINI, estimator="gamma-umvue"), 4000, 50),
    job(
        "errors", with_gradient(functools.partial(npri.standard_error, GINI)), 4000, 50
    ),
    job("own", functools.partial(npri.standard_error, GINI_OF_MASSES.index), 400, 50),
    job("adaptive", functools.partial(npri.confidence_interval, GINI), 4000, 50),
    job(
        "bootstrap",
        functools.partial(npri.confidence_interval, SCV, method="studentized"),
        4,
        2000,
    ),
    job(
        "tails",
        lambda x: npri.confidence_interval(GINI, x, method="pareto-tail"),
        4,
        50,
    ),
    job(
        "exact",
        lambda x: npri.confidence_interval(GINI, x, method="gamma-exact"),
        4,
        50,
    ),
    job(
        "clusters",
        lambda x: npri.standard_error(GINI, x, clusters=np.arange(900) // 3),
        4,
        900,
    ),
    job("compare", lambda x: npri.compare(GINI, x, x[:, ::2]), 4000, 50),
    job("curves", lambda x: npri.lorenz(x, 0.5), 4000, 50),
    job("fit", npri.goodness_of_fit, 4, 50),
    job("ranks by group", with_gradient(by_group(npri.estimate, GINI)), 2, 5000),
    job("sums by group", with_gradient(by_group(npri.estimate, THEIL)), 2, 100_000),
    job("errors by group", by_group(npri.standard_error, SCV), 2, 5000),
    job("laws", of_laws, 1, 1),
]


@pytest.mark.parametrize(("function", "shape"), JOBS)
def test_every_program_has_consistent_types(function, shape, x64):
    """The data vary over one axis of the mesh, so no result may vary over the other."""
    mesh = jax.make_mesh((1, 1), ("rows", "other"), (AxisType.Auto,) * 2)
    rows = PartitionSpec("rows")
    sharded = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows)
    x = jax.ShapeDtypeStruct(shape, np.float64)
    found = jax.jit(sharded).lower(x).out_info
    with compiling_for(Target.CPU):  # one target is enough for the shapes
        expected = jax.eval_shape(function, x)
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, expected)


def test_a_kernel_that_has_changed_is_refused(x64):
    exponent = [1.0]
    index = npri.Custom(lambda a, b: (a + b) * (a / (a + b)) ** exponent[0], 2, 1)
    exponent[0] = 2.0
    mesh = jax.make_mesh((1,), ("rows",), (AxisType.Auto,))
    rows = PartitionSpec("rows")
    function = functools.partial(npri.estimate, index)
    with pytest.raises(npri.InputError, match="has changed since"):
        jax.jit(jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows))(
            jnp.ones((2, 5))
        )


ON_TWO_DEVICES = """
import jax, numpy as np, npri_jax as npri
from jax.sharding import PartitionSpec as P
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
x = np.random.default_rng(0).gamma(2, size=(4000, 50))
custom = npri.Custom(lambda a, b: abs(a - b) * a / (a + b), 2, 1)
for index in npri.Gini(), npri.Power(1.7), custom:
    specs = {"in_specs": (P(), P("rows")), "out_specs": P("rows")}
    sharded = jax.shard_map(npri.estimate, mesh=mesh, **specs)
    values = jax.jit(sharded)(index, x)
    np.testing.assert_allclose(values, npri.estimate(index, x), rtol=1e-12)
    slopes = [
        jax.tree.leaves(jax.jit(jax.grad(lambda *a: f(*a).sum(), (0, 1)))(index, x))
        for f in (sharded, npri.estimate)
    ]
    for found, expected in zip(*slopes):
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-15)
"""


@pytest.mark.slow
def test_values_and_gradients_on_two_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=environment, check=True)
