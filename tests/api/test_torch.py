"""PyTorch tensors, against the real library. `make test-interop` runs these."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from torch.autograd import gradcheck, gradgradcheck

import npri_jax as npri
from npri_jax._base.arrays import exchange
from tests.promises.test_examples import figures, run
from tests.support import oracle

GINI = npri.Gini()
THEIL = npri.Theil()
X = np.random.default_rng(0).gamma(2, size=(2, 7))
WEIGHTS = np.linspace(1, 2, 7)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def torch_gini(x):
    """By the definition, for PyTorch to differentiate by itself."""
    n = x.shape[-1]
    distances = (x[..., None] - x[..., None, :]).abs().sum((-1, -2))
    return distances / (2 * (n - 1) * x.sum(-1))


@pytest.mark.parametrize("case", oracle.CASES, ids=str)
def test_every_index_passes_gradcheck(case):
    estimate = functools.partial(npri.estimate, case.index)
    assert_array_equal(estimate(tensor(X)).detach(), estimate(X))
    assert gradcheck(estimate, tensor(X), atol=1e-8, rtol=1e-6)


def with_error(result):
    is_comparison = isinstance(result, npri.Comparison)
    return (
        result.difference if is_comparison else result.estimate,
        result.standard_error,
    )


CALLS = {
    "estimate": lambda x, w: npri.estimate(GINI, x, weights=w),
    "by keyword": lambda x, w: npri.estimate(weights=w, x=x, index=THEIL),
    "along an axis": lambda x, w: npri.estimate(GINI, x.T, weights=w, axis=0),
    "groups": lambda x, w: npri.estimate(GINI, x, weights=w, groups=list("abababa")),
    "standard_error": lambda x, w: npri.standard_error(GINI, x, weights=w),
    "influence": lambda x, w: npri.influence(THEIL, x, weights=w),
    "concentration": lambda x, w: npri.estimate(
        npri.Concentration(), x, rank_by=x[0], weights=w
    ),
    "lorenz": lambda x, w: with_error(npri.lorenz(x, 0.37, True, weights=w)),
    "sources": lambda x, w: with_error(npri.decompose_sources(x, weights=w).share),
    "fit_gamma": lambda x, w: npri.fit_gamma(x, weights=w).shape,
    "adaptive": lambda x, w: with_error(npri.confidence_interval(GINI, x, weights=w)),
    "t interval": lambda x, w: with_error(
        npri.confidence_interval(GINI, x, weights=w, method="jackknife")
    ),
    "bootstrap": lambda x, w: with_error(
        npri.confidence_interval(
            GINI, x, weights=w, method="studentized", n_resamples=99
        )
    ),
    "gamma-exact": lambda x, w: with_error(
        npri.confidence_interval(GINI, x, method="gamma-exact")
    ),
    "parametric": lambda x, w: with_error(
        npri.confidence_interval(GINI, x, method="parametric", n_resamples=99)
    ),
    "pareto-tail": lambda x, w: with_error(
        npri.confidence_interval(GINI, x, method="pareto-tail", n_resamples=99)
    ),
    "compare": lambda x, w: with_error(npri.compare(GINI, *x, weights=w, paired=True)),
    "independent": lambda x, w: with_error(npri.compare(GINI, *x)),
    "decompose": lambda x, w: with_error(
        npri.decompose(GINI, x, list("abababa"), weights=w).between
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_gradients_in_the_values_and_the_weights(name):
    assert gradcheck(CALLS[name], (tensor(X), tensor(WEIGHTS)), atol=1e-7, rtol=1e-5)


def test_a_gradient_in_the_weights_alone_and_a_second_one():
    assert gradcheck(lambda w: npri.estimate(GINI, X, weights=w), tensor(WEIGHTS))
    assert gradgradcheck(functools.partial(npri.estimate, THEIL), tensor(X))


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [
        (torch.float64, 1e-13),
        (torch.float32, 1e-6),
        (torch.float16, 1e-3),
        (torch.bfloat16, 8e-3),
    ],
)
def test_each_type_gives_its_own(dtype, tolerance):
    # The total is past the largest float16, and bfloat16 could not count to n.
    x = tensor(np.random.default_rng(1).gamma(2, 100, 3000), dtype)
    exact = x.detach().double().requires_grad_()
    expected = torch_gini(exact)
    # Scaled, as a loss in half precision is, so that the slopes do not underflow.
    (2.0**15 * expected).backward()
    value = npri.estimate(GINI, x)
    (2.0**15 * value).backward()
    assert value.dtype == x.grad.dtype == dtype
    assert_allclose(value.item(), expected.item(), rtol=tolerance)
    largest = exact.grad.abs().max().item()
    assert_allclose(x.grad.double(), exact.grad, rtol=0, atol=2 * tolerance * largest)
    without_gradient = npri.estimate(GINI, x.detach())
    assert without_gradient.dtype == dtype
    assert without_gradient == value
    assert not jax.config.jax_enable_x64


def test_empty_and_bad_groups_have_no_gradient():
    x = tensor([1.0, 2, 7, 4, -1, 3, 5], torch.float32)
    ids = torch.tensor([0, 0, 0, 3, 3, 3, 4])
    ginis = npri.estimate(GINI, x, groups=ids, n_groups=6, on_invalid="nan")
    assert ginis.isnan().tolist() == [False] + [True] * 5
    torch.nanmean(ginis**2).backward()
    (expected,) = torch.autograd.grad(torch_gini(x[:3]) ** 2, x)
    assert_allclose(x.grad, expected, rtol=1e-5)


def test_new_labels_in_each_step_compile_nothing_new(compilations):
    def step(seed):
        ids = torch.tensor(np.random.default_rng(seed).permutation(64) // (5 + seed))
        x = tensor(np.linspace(1, 9, 64), torch.float32)
        values = npri.estimate(THEIL, x, groups=ids, n_groups=16, on_invalid="nan")
        values.nanmean().backward()

    step(0)
    compiled = compilations.count
    step(1)
    step(2)
    assert compilations.count == compiled


def test_bad_values_raise_the_usual_error():
    with pytest.raises(npri.InputError, match="1 negative value, at position 1"):
        npri.estimate(GINI, tensor([1.0, -2, 3]))


def test_limits_have_gradients_and_a_result_names_its_method():
    def interval(x):
        return npri.confidence_interval(GINI, x, method="gamma-exact")

    assert interval(tensor(X[0])).method == "gamma-exact"
    assert gradcheck(lambda x: interval(x).low, tensor(X[0]))
    assert gradcheck(lambda x: npri.compare(GINI, *x).pvalue, tensor(X))


@pytest.mark.parametrize("role", ["weights", "groups", "rank_by", "design"])
def test_the_gradient_is_that_of_the_forward_pass(role):
    index = npri.Concentration() if role == "rank_by" else GINI
    gradients = []
    for is_changed in (False, True):
        x = tensor(X[0])
        column = np.array([1.0, 2, 1, 2, 1, 2, 2])
        given = npri.Design(column) if role == "design" else column
        loss = npri.estimate(index, x, **{role: given}).sum()
        if is_changed:
            column[:] = column[::-1].copy()
        loss.backward()
        gradients.append(x.grad)
    assert_array_equal(*gradients)


# PyTorch's forward mode loads its own rules through a module that it has deprecated.
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_dual_tensor_keeps_its_tangent():
    forward_ad = torch.autograd.forward_ad
    with forward_ad.dual_level():
        x = forward_ad.make_dual(*torch.tensor(X))
        ours, wanted = (
            forward_ad.unpack_dual(value).tangent
            for value in (npri.estimate(GINI, x), torch_gini(x))
        )
    assert_allclose(ours, wanted, rtol=1e-12)

    def error(x, weights):
        return npri.confidence_interval(GINI, x, weights=weights, method="delta").high

    assert gradcheck(error, (tensor(X[0]), tensor(WEIGHTS)), check_forward_ad=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: npri.Design(t),
        lambda t: npri.Power(t[0]),
        lambda t: npri.estimate(GINI, [t, t]),
        lambda t: npri.compare(GINI, t, t, weights=(t, None)),
    ],
    ids=["design", "parameter", "list", "pair"],
)
def test_a_gradient_is_never_cut_without_a_word(call):
    with pytest.raises(TypeError, match=r"would be lost.*no_grad"):
        call(tensor(WEIGHTS))
    with torch.no_grad():
        call(tensor(WEIGHTS))


def test_other_kinds_of_tensor():
    expected = npri.estimate(GINI, [1, 2, 9])
    parameter = torch.nn.Parameter(torch.tensor([1.0, 2, 9]))
    assert npri.estimate(GINI, parameter).requires_grad
    with torch.no_grad():
        assert not npri.estimate(GINI, parameter).requires_grad
    assert npri.estimate(GINI, torch.tensor([1, 2, 9])).item() == expected
    assert_allclose(
        npri.estimate(GINI, parameter.expand(2, 3)).detach(), [expected] * 2
    )
    slopes = torch.func.grad(functools.partial(npri.estimate, GINI))(parameter.detach())
    assert_allclose(slopes, torch.func.grad(torch_gini)(parameter.detach()), rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_the_way_of_a_tensor_on_a_gpu(dtype, requires_grad, monkeypatch):
    """There is no GPU here, so the CPU passes for one that both libraries use."""

    def through_numpy(*_):
        raise AssertionError("an array has gone through the host")

    monkeypatch.setattr(exchange, "_jax_sees", lambda kind, number: True)
    monkeypatch.setattr(exchange, "plain_array", through_numpy)
    monkeypatch.setattr(exchange, "in_library_of", through_numpy)
    x = torch.tensor(X, dtype=dtype, requires_grad=requires_grad)
    tolerance = 1e-13 if dtype == torch.float64 else 2e-2
    exact = x.detach().double().requires_grad_()
    values = npri.estimate(GINI, x)
    assert values.dtype == dtype
    assert_allclose(values.detach().double(), torch_gini(exact).detach(), tolerance)
    if requires_grad:
        values.sum().backward()
        torch_gini(exact).sum().backward()
        assert_allclose(x.grad.double(), exact.grad, atol=tolerance / 10)


def test_pytorch_is_not_imported_unless_it_is_used():
    program = (
        "import sys, npri_jax as npri; npri.estimate(npri.Gini(), [1, 2]); "
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_example_trains_as_it_does_in_jax():
    in_torch = figures(run("gini_penalty.py", "--library", "torch"))
    in_jax = figures(run("gini_penalty.py"))
    assert len(in_torch) == 5
    assert in_torch == pytest.approx(in_jax, abs=2e-3)
