"""Wide vectors are for the library's own code, which is tested with them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npri_jax as npri
from npri_jax._base.arrays import compiling

X = np.random.default_rng(0).gamma(2, size=(3, 12))


class Exponential:
    def sample(self, key, shape):
        return jax.random.exponential(key, shape)

    def icdf(self, p):
        return -jnp.log1p(-p)

    def population_value(self, index):
        return 0.5


def study(population="gamma:2", **options):
    return npri.simulate("gini", population, 6, n_replicates=9, key=0, **options)


def kernel():
    return npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1)


def functional():
    return npri.CustomFunctional(lambda x, p: p @ x**2 / (p @ x) ** 2)


CALLS = {
    "a kernel": lambda: npri.estimate(kernel(), X),
    "a functional": lambda: npri.standard_error(functional(), X, method="delta"),
    "an estimator": lambda: study(estimators=lambda x: x[0] / x[-1]),
    "a population": lambda: study(Exponential()),
    "quantiles": lambda: study(Exponential(), sampling=npri.ClusterSampling(2, 0.1)),
}


@pytest.fixture
def choices(monkeypatch):
    """For each new program, whether it kept the usual width."""
    made = []
    choose = compiling._keeps_usual_width

    def watched(program):
        made.append(choose(program))
        return made[-1]

    monkeypatch.setattr(compiling, "_keeps_usual_width", watched)
    return made


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_users_function_keeps_the_usual_width(name, choices):
    CALLS[name]()
    assert any(choices)


def test_so_does_an_arctangent_and_nothing_else(choices):
    for function in (jnp.arctan, jnp.exp):
        compiling.tile_jit(lambda x, f=function: jax.lax.map(f, x))(X)
    assert choices == [True, False]
