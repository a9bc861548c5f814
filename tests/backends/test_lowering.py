"""Every traced verb lowers for CUDA and TPU with no host callback. This shows lowering,
not a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npri_jax as npri
from benchmarks.programs import first_cluster_test, study
from npri_jax._base.options import METHODS
from tests.support.oracle import FAMILIES, GINI, GINI_OF_MASSES, SCV, THEIL

pytestmark = pytest.mark.every_platform

every_family = pytest.mark.parametrize(
    ("index", "dtype"),
    [
        # Accelerators mostly run float32. The first family of each kind takes both.
        *((case.index, np.float32) for case in FAMILIES),
        *((case.index, np.float64) for case in (GINI, SCV, THEIL)),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
    indirect=["dtype"],
)


@pytest.fixture(params=[np.float32, np.float64])
def dtype(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def assert_lowers(function, *arguments):
    """Lowering raises for an operation that a platform lacks."""
    traced = jax.jit(lambda *a: jax.tree.leaves(function(*a))).trace(*arguments)
    for platform in ("cuda", "tpu"):
        assert (
            "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()
        ), f"a callback on {platform}"


def test_the_check_notices_a_callback():
    with pytest.raises(
        (AssertionError, NotImplementedError, ValueError),
        match=r"callback|different from the lowering platform",
    ):
        assert_lowers(lambda x: jax.pure_callback(np.sort, x, x), jnp.ones(3))


def test_the_check_notices_what_one_platform_lacks():
    jax.jit(jax.scipy.linalg.schur).lower(jnp.eye(3))
    with pytest.raises(NotImplementedError, match="cuda"):
        assert_lowers(jax.scipy.linalg.schur, jnp.eye(3))


@every_family
@pytest.mark.slow
def test_sample_verbs(index, dtype):
    def verbs(x, w):
        return (
            jax.grad(lambda x: npri.estimate(index, x).sum())(x),
            [
                npri.estimate(index, x, method=method)
                for method in ("combinations", "incomplete")
                if index != npri.Theil()
            ],
            npri.influence(index, x, weights=w),
            npri.standard_error(index, x, clusters=np.arange(12) // 2),
            npri.compare(index, x, x),
            [
                npri.confidence_interval(index, x[0], method=method, n_resamples=20)
                for method in METHODS
            ],
        )

    assert_lowers(verbs, jnp.ones((3, 12), dtype), jnp.ones(12, dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [
        npri.Shannon(),
        npri.Indicator(0.3),
        npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 1, True),
    ],
    ids=str,
)
def test_linear_time_paths(index, dtype):
    assert_lowers(
        lambda x: (npri.estimate(index, x), npri.influence(index, x)),
        jnp.ones(2000, dtype),
    )


@every_family
@pytest.mark.slow
def test_population_verbs(index, dtype):
    def verbs(a):
        values = [
            npri.population_value(index, population)
            for population in (npri.Gamma(a), npri.Pareto(a))
        ]
        exact = (
            npri.exact_variance(index, npri.Gamma(a), 10)
            if str(index) not in ("custom:triple", "theil")
            else None
        )
        return values, npri.asymptotic_variance(index, npri.LogNormal(a)), exact

    assert_lowers(verbs, dtype(3))


@pytest.mark.slow
def test_draws_and_the_gamma_fit(dtype):
    def verbs(a, key, x):
        draws = [
            p.sample(key, 9)
            for p in (
                npri.Gamma(a),
                npri.GeneralizedGamma(a, 1, 2),
                npri.LogNormal(a),
                npri.Pareto(a),
            )
        ]
        return (
            draws,
            npri.fit_gamma(x),
            npri.goodness_of_fit(x),
            npri.confidence_interval(npri.Gini(), x, counts=x),
            npri.confidence_interval(npri.Gini(), x, counts=x, method="studentized"),
        )

    assert_lowers(verbs, dtype(3), jax.random.key(0), jnp.ones(9, dtype))


@every_family
@pytest.mark.slow
def test_a_studys_steps(index, dtype):
    program = study(index, 50, 5000, intervals="studentized")
    assert_lowers(program.function, jnp.ones(program.shape, dtype))


@pytest.mark.slow
def test_a_study_of_tests_in_clusters(dtype):
    program = study(
        "gini",
        50,
        5000,
        versus="gamma:2",
        tests=["jackknife", first_cluster_test],
        sampling=npri.ClusterSampling(5, 0.3),
    )
    assert_lowers(program.function, jnp.ones(program.shape, dtype))


@pytest.mark.slow
def test_estimators_surveys_and_sampling_distributions(dtype):
    def verbs(a, x):
        design = npri.Design(x, np.arange(12) // 2)
        gini = npri.Gini()
        laws = npri.Dagum(a, 1), npri.Empirical(x)
        return (
            [
                npri.standard_error(gini, x, estimator=name)
                for name in ("jackknife", "gamma-mle", "gamma-umvue")
            ],
            [
                npri.sampling_distribution(gini, law, 5, n_replicates=99, key=0)
                for law in laws
            ],
            npri.decompose(gini, x, np.arange(12) % 2, design=design),
            npri.compare(gini, x, x[:5]),
            npri.compare(gini, x, x[:5], method="studentized", n_resamples=20),
        )

    assert_lowers(verbs, dtype(3), jnp.ones(12, dtype))


@pytest.mark.slow
def test_a_custom_functional(dtype):
    index = GINI_OF_MASSES.index

    def verbs(a, x):
        return (
            jax.grad(npri.estimate, argnums=1)(index, x),
            npri.standard_error(index, x, clusters=np.arange(12) // 2),
            npri.confidence_interval(index, x, method="studentized", n_resamples=20),
            npri.population_value(index, npri.Gamma(a)),
        )

    assert_lowers(verbs, dtype(3), jnp.ones(12, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("index", [npri.Gini(), npri.SCV()], ids=str)
def test_groups(index, dtype):
    def verbs(x, ids):
        options = {"groups": ids, "n_groups": 9, "on_invalid": "nan"}
        return (
            jax.grad(lambda x: jnp.nansum(npri.estimate(index, x, **options)))(x),
            npri.standard_error(index, x, **options),
            npri.standard_error(index, x, clusters=np.arange(24) // 2, **options),
        )

    assert_lowers(verbs, jnp.ones(24, dtype), jnp.zeros(24, np.int32))
