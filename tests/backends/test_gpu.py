"""Every verb on an accelerator, against NumPy's result in float64: `make test-gpu`.

Without `--gpu` this is a dry run, in which a CPU runs the accelerator's programs.
"""

import contextlib
import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._base.target import Target, compiling_for
from npri_jax._study.reproduce import reproduce, summary
from tests.support.oracle import CUSTOM_PAIR, GINI_OF_MASSES, central_difference

pytestmark = pytest.mark.slow

GINI = npri.Gini()
SCV = npri.SCV()
THEIL = npri.Theil()
N = 300
RNG = np.random.default_rng(0)
# These are float32 numbers, so both types see the same data.
X = RNG.gamma(2, size=(4, N)).astype(np.float32).astype(np.float64)
WEIGHTS = RNG.integers(4, 12, N) / 4
LABELS = np.arange(N) % 7
TOLERANCES = {np.float32: 2e-4, np.float64: 1e-9}
"""Relative to a result's largest number."""


@pytest.fixture
def on_accelerator(request):
    """Gives the scope in which JAX works on the GPU, or on a CPU as if it were one."""

    @contextlib.contextmanager
    def scope():
        if request.config.getoption("--gpu"):
            with jax.default_device(jax.devices("gpu")[0]):
                yield
        else:
            with compiling_for(Target.ACCELERATOR):
                yield

    return scope


@pytest.fixture(params=TOLERANCES, ids=lambda dtype: dtype.__name__)
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def assert_close(found, expected, dtype):
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert np.isfinite(other).all()
        tolerance = TOLERANCES[dtype] * np.abs(other).max()
        assert_allclose(np.asarray(own), other, rtol=0, atol=tolerance)


def limits(index, x, **options):
    found = npri.confidence_interval(index, x, **options)
    return found.estimate, found.low, found.high, found.standard_error


def difference(x):
    found = npri.compare(GINI, x[0], x[1] ** 1.2)
    return found.difference, found.low, found.high, found.pvalue


def of_a_law(x):
    law = npri.Gamma(x[0, 0])
    return (
        npri.population_value(SCV, law),
        npri.population_value(npri.Palma(), npri.LogNormal(x[0, 0] / 4)),
        npri.asymptotic_variance(GINI, law),
        npri.exact_variance(GINI, law, 10),
    )


def distribution(x):
    law = npri.Gamma(x[0, 0])
    return npri.sampling_distribution(
        GINI, law, 20, n_replicates=99, key=0, draws_of="gamma:2"
    )


INDICES = [
    GINI,
    npri.MthGini(3),
    SCV,
    npri.Power(1.7),
    npri.Indicator(0.3),
    THEIL,
    npri.Atkinson(2),
    npri.Hoover(),
    npri.Palma(),
    npri.QuantileRatio(0.9, 0.1),
    CUSTOM_PAIR.index,
    GINI_OF_MASSES.index,
]
VERBS = {
    "short rows": lambda x: npri.estimate(GINI, x.reshape(-1, 50)),
    "weights": lambda x: npri.estimate(GINI, x, weights=WEIGHTS),
    "mask": lambda x: npri.estimate(GINI, x, domain=np.stack([LABELS > 1] * 4)),
    "concentration": lambda x: npri.estimate(npri.Concentration(), x, rank_by=LABELS),
    "groups": lambda x: [npri.estimate(i, x, groups=LABELS) for i in (GINI, THEIL)],
    "gamma-umvue": lambda x: npri.estimate(GINI, x, estimator="gamma-umvue"),
    "influence": lambda x: npri.influence(GINI, x, weights=WEIGHTS),
    "jackknife": lambda x: [npri.standard_error(i, x) for i in (GINI, SCV, THEIL)],
    "delta": lambda x: npri.standard_error(npri.Palma(), x, method="delta"),
    "clusters": lambda x: npri.standard_error(GINI, x[0], clusters=np.arange(N) // 10),
    "errors by group": lambda x: npri.standard_error(THEIL, x[0], groups=LABELS),
    "adaptive": lambda x: [limits(i, x) for i in (GINI, THEIL)],
    "studentized": lambda x: limits(GINI, x[0], method="studentized", n_resamples=199),
    "percentile": lambda x: limits(SCV, x[0], n_resamples=199, method="percentile"),
    "compare": difference,
    "decompose": lambda x: npri.decompose(THEIL, x[0], LABELS).within,
    "decompose_sources": lambda x: npri.decompose_sources(x).contribution,
    "lorenz": lambda x: npri.lorenz(x[0], [0.25, 0.5]).standard_error,
    "fit_gamma": lambda x: npri.fit_gamma(x[0]).shape,
    "goodness_of_fit": lambda x: npri.goodness_of_fit(x[0], n_resamples=19).ad,
    "summarize": lambda x: npri.estimate(GINI, npri.summarize(x[0])),
    "populations": of_a_law,
    "sampling_distribution": distribution,
}


@pytest.mark.parametrize("index", INDICES, ids=str)
def test_estimates_and_gradients(index, dtype, on_accelerator):
    def total(x):
        values = npri.estimate(index, x)
        return values.sum(), values

    with on_accelerator():
        slopes, values = jax.jit(jax.grad(total, has_aux=True))(jnp.asarray(X, dtype))
    assert_close(values, npri.estimate(index, X), dtype)

    directions = np.random.default_rng(1).normal(size=(3, *X.shape))

    def along(steps):
        return npri.estimate(index, X + np.tensordot(steps, directions, 1)).sum()

    # A difference has half the digits of float64.
    expected = central_difference(along, np.zeros(3), step=1e-8)
    found = (directions * np.asarray(slopes)).sum((1, 2))
    tolerance = max(TOLERANCES[dtype], 1e-5) * np.abs(expected).max()
    assert_allclose(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", VERBS)
def test_verbs(name, dtype, on_accelerator):
    verb = VERBS[name]
    with on_accelerator():
        x = jnp.asarray(X, dtype)
        # A summary is made from values that can be seen.
        found = verb(x) if name == "summarize" else jax.jit(verb)(x)
    assert_close(found, verb(X), dtype)


def test_a_concrete_array_stays_on_its_device_and_is_checked(dtype, on_accelerator):
    with on_accelerator():
        x = jnp.asarray(X, dtype)
        found = npri.estimate(GINI, x)
        with pytest.raises(npri.InputError, match="negative"):
            npri.estimate(GINI, x.at[1, 2].set(-1))
    assert (found.device, found.dtype) == (x.device, dtype)
    assert_close(found, npri.estimate(GINI, X), dtype)


def test_pytorch_tensors(dtype, request):
    torch = pytest.importorskip("torch")
    device = "cuda" if request.config.getoption("--gpu") else "cpu"
    x = torch.tensor(X.astype(dtype), device=device, requires_grad=True)
    found = npri.estimate(GINI, x)
    found.sum().backward()
    assert (found.device, found.dtype) == (x.device, x.dtype)
    assert_close(found.detach().cpu(), npri.estimate(GINI, X), dtype)
    by_definition = (x[..., None] - x[:, None]).abs().sum((1, 2)) / (
        2 * (N - 1) * x.sum(1)
    )
    (expected,) = torch.autograd.grad(by_definition.sum(), x)
    assert_close(x.grad.cpu(), expected.cpu().numpy(), dtype)


def test_cupy_arrays(dtype, request):
    """In a dry run, another library of the array API stands in."""
    has_gpu = request.config.getoption("--gpu")
    library = pytest.importorskip("cupy" if has_gpu else "array_api_strict")
    x = library.asarray(X.astype(dtype))
    for verb in (npri.estimate, npri.standard_error):
        found = verb(GINI, x)
        assert (type(found), found.device, found.dtype) == (type(x), x.device, x.dtype)
        on_host = found.get() if has_gpu else np.from_dlpack(found)
        assert_close(on_host, verb(GINI, X), dtype)


def test_a_seeded_study_and_its_checkpoint(dtype, on_accelerator, tmp_path):
    study = functools.partial(
        npri.simulate,
        ["gini", "scv", "theil"],
        "gamma:2",
        20,
        n_replicates=2000,
        key=0,
        dtype=dtype.__name__,
    )
    there, here = tmp_path / "accelerator.json", tmp_path / "cpu.json"
    with on_accelerator():
        found = study(checkpoint=there).rows()
    with jax.default_device(jax.devices("cpu")[0]):
        expected = study(checkpoint=here).rows()
        reopened = study(checkpoint=there).rows()
    assert reopened == found
    for own, cpus in zip(found, expected, strict=True):
        # A bias is a small difference of estimates, and is compared at their size.
        figures = [row["true_value"] + row["bias"] for row in (own, cpus)]
        assert_close(*figures, dtype)
        assert_close(own["rmse"], cpus["rmse"], dtype)
    saved, cpus = (json.loads(path.read_text())["progress"] for path in (there, here))
    assert_close(
        *(
            np.array(jax.tree.leaves(one["groups"][0]["sums"]), float)
            for one in (saved, cpus)
        ),
        dtype,
    )


def test_a_grid_of_sizes_with_an_interval_and_a_replicate(dtype, on_accelerator):
    def figures():
        options = {"intervals": "jackknife", "dtype": dtype.__name__}
        study = npri.simulate(
            "gini", "gamma:2", [9, 20], n_replicates=300, key=0, **options
        )
        widths = [row["width_jackknife"] for row in study.rows()]
        return np.array([*widths, study.replicate(0, 299).estimate])

    with on_accelerator():
        found = figures()
    with jax.default_device(jax.devices("cpu")[0]):
        assert_close(found, figures(), dtype)


def test_the_papers_tables(on_accelerator):
    with on_accelerator():
        found, _ = reproduce(key=0, n_replicates=5000)
    assert sum(row["agree"] for row in summary(found)) == len(found) == 159
    with jax.default_device(jax.devices("cpu")[0]):
        expected, _ = reproduce(key=0, n_replicates=5000)
    for name in ("bias", "rmse"):
        own, cpus = ([row[name] for row in rows] for rows in (found, expected))
        assert_allclose(own, cpus, rtol=0, atol=1e-10)
