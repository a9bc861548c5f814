"""Constructors, and users' own kernels."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from tests.support.oracle import KERNELS, Case, central_difference, definition

X = np.array([1.0, 0.0, 2.5, 0.0, 7.0, 3.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: npri.Power(0), "greater than 0"),
        (lambda: npri.Power(np.nan), "finite"),
        (lambda: npri.Power([1, 2]), "one number"),
        (lambda: npri.Asymmetric(1, -1), "beta"),
        (lambda: npri.Indicator(0), "greater than 0"),
        (lambda: npri.MthGini(1), "at least 2"),
        (lambda: npri.MthGini(2.5), "whole number"),
        (lambda: npri.ExtendedGini(3, 2, 2), "j < k"),
        (lambda: npri.ExtendedGini(3, 1, 4), "k ≤ m"),
        (lambda: npri.LinearOrderStatistic([1, -1]), "ascend"),
        (lambda: npri.LinearOrderStatistic([-1, 2]), "sum to 0"),
        (lambda: npri.LinearOrderStatistic([0]), "at least 2"),
        (lambda: npri.Gamma(-1), "shape"),
        (lambda: npri.GeneralizedGamma(1, 1, 0), "kappa"),
        (lambda: npri.LogNormal(np.inf), "finite"),
        (lambda: npri.Pareto(1), "mean is infinite"),
        (
            lambda: npri.Custom(lambda a, b: a * b, 2, 1),
            r"homogeneous.*g\(1, 1\) = 1 and g\(3.7, 3.7\) = 13.69",
        ),
        (
            lambda: npri.Custom(lambda a, b: a - b, 2, 1),
            r"negative, but g\(1, 2\) = -1",
        ),
        (
            lambda: npri.Custom(lambda a, b: 3 * a, 2, 1),
            r"g\(1, 1\) = 3 passes 2.*at least 3",
        ),
        (
            lambda: npri.Custom(lambda a, b: (a - b) / jnp.log(a / b), 2, 1),
            r"finite.*g\(1, 1\) = nan",
        ),
        (
            lambda: npri.Custom(lambda a, b, c: a, 3, 1, smooth=True),
            "pair kernels only",
        ),
        (lambda: npri.Custom(lambda *x: x[0], 9, 1), "must be symmetric"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(npri.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "g", [lambda a: a, lambda a, b: max(a, b), lambda a, b: jnp.stack([a, b]), 3]
)
def test_what_is_no_jax_kernel(g):
    with pytest.raises(TypeError, match="The kernel must"):
        npri.Custom(g, 2, 1)


@pytest.mark.parametrize("case", KERNELS, ids=str)
def test_the_public_kernel_and_bound(case):
    x = X[[0, 2, 4, 5][: case.order]]
    assert case.index.order == case.order
    assert_allclose(case.index.bound, case.bound)
    assert_allclose(
        case.index.kernel(*x), definition(case, x) * case.bound * x.sum(), rtol=1e-14
    )


def test_an_index_with_no_kernel_says_so():
    with pytest.raises(TypeError, match="theil has no kernel"):
        npri.Theil().kernel(1, 2)


def test_coefficients_that_sum_to_zero_only_after_rounding():
    assert npri.estimate(npri.LinearOrderStatistic([-0.3, 0.1, 0.2]), [4, 4, 4, 4]) == 0


@pytest.mark.parametrize(
    ("g", "plain"),
    [
        (lambda a, b: 1 / (1 / a + 1 / b), lambda a, b: a * b / (a + b)),
        (
            lambda a, b: -a * jnp.log(a / (a + b)),
            lambda a, b: a and -a * np.log(a / (a + b)),
        ),
        (lambda a, b: a**0.02 * b**0.98, lambda a, b: a**0.02 * b**0.98),
        (
            lambda a, b: a**4 * b**4 / (a + b) ** 7,
            lambda a, b: a * (a / (a + b)) ** 3 * (b / (a + b)) ** 4,
        ),
    ],
)
def test_kernels_extend_to_zeros_and_tiny_values(g, plain, x64):
    index = npri.Custom(g, 2, 1)
    x = np.append(X, [1e-90, 2e-90])
    assert_allclose(
        npri.estimate(index, x), definition(Case(index, plain, 1), x), rtol=1e-12
    )
    assert np.isfinite(jax.grad(npri.estimate, argnums=1)(index, X)).all()


def test_an_asymmetric_kernel_of_four_arguments():
    def g(a, b, c, d):
        return a * b / (a + b + 2 * c + d + 1e-300)

    case = Case(npri.Custom(g, 4, 1), g, 1, 4)
    assert_allclose(npri.estimate(case.index, X), definition(case, X), rtol=1e-12)


class Blend(eqx.Module):
    t: jax.Array

    def __call__(self, a, b):
        return a**self.t * b ** (1 - self.t)


@pytest.mark.slow
def test_gradients_reach_a_kernels_parameters(x64):
    x = X + 1
    expected = central_difference(
        lambda t: definition(Case(None, Blend(float(t)), 1), x), 0.3
    )
    as_pytree = jax.grad(npri.estimate)(
        npri.Custom(Blend(jnp.asarray(0.3)), 2, 1), x
    ).parameters.t

    def closed_over(t):
        return npri.estimate(npri.Custom(lambda a, b: a**t * b ** (1 - t), 2, 1), x)

    def built_inside(t):
        return npri.estimate(npri.Custom(Blend(t), 2, 1), x)

    gradients = [
        as_pytree,
        jax.grad(closed_over)(0.3),
        jax.jit(jax.grad(closed_over))(0.3),
        jax.grad(built_inside)(0.3),
    ]
    assert_allclose(gradients, expected, rtol=1e-7)


def test_a_kernel_is_probed_inside_jit_too():
    with pytest.raises(npri.InputError, match="homogeneous"):
        jax.jit(lambda x: npri.estimate(npri.Custom(lambda a, b: a * b, 2, 1), x))(X)
