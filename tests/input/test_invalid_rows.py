"""`on_invalid="nan"`: a bad row gives NaN, and leaves the others as they would be."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npri_jax as npri
from tests.support import oracle

GINI = npri.Gini()
THEIL = npri.Theil()
GOOD = np.array([3.0, 1, 4, 1.5, 5, 9, 2, 6, 5.5, 3.5])
N = len(GOOD)


def with_first(value):
    return np.append(value, GOOD[1:])


BAD = [np.zeros(N), -GOOD, *map(with_first, (-1, np.inf, -np.inf, np.nan))]
BATCH = np.array([GOOD, *BAD, GOOD**2])
VERBS = {
    "estimate": functools.partial(npri.estimate, GINI),
    "influence": functools.partial(npri.influence, GINI),
    "standard_error": functools.partial(npri.standard_error, GINI),
    "in clusters": functools.partial(
        npri.standard_error, GINI, clusters=np.arange(N) // 2
    ),
    "adaptive": functools.partial(npri.confidence_interval, GINI),
    "interval": functools.partial(
        npri.confidence_interval, GINI, method="studentized", n_resamples=19
    ),
    "pareto-tail": functools.partial(
        npri.confidence_interval, GINI, method="pareto-tail", n_resamples=19
    ),
    "compare": functools.partial(npri.compare, GINI, y=GOOD**3),
    "studentized": functools.partial(
        npri.compare, GINI, y=GOOD**3, method="studentized", n_resamples=19
    ),
    "paired": lambda x, **options: npri.compare(GINI, x, x**3, paired=True, **options),
    "decompose": lambda x, **options: npri.decompose(
        THEIL, x, np.arange(x.shape[-1]) % 2, **options
    ),
    "fit_gamma": npri.fit_gamma,
    "goodness_of_fit": functools.partial(npri.goodness_of_fit, n_resamples=19),
}


def figures(result):
    """All but the method's code."""
    leaves = jax.tree.leaves_with_path(result)
    return [np.asarray(leaf) for path, leaf in leaves if "_method" not in str(path)]


def assert_only_the_ends_are_valid(found, verb):
    expected = figures(verb(BATCH[[0, -1]]))
    for one, other in zip(figures(found), expected, strict=True):
        assert_allclose(one[[0, -1]], other, rtol=1e-8, atol=1e-12)
        assert np.isnan(one[1:-1]).all()


@pytest.mark.parametrize("name", VERBS)
def test_every_verb(name):
    verb = VERBS[name]
    assert_only_the_ends_are_valid(verb(BATCH, on_invalid="nan"), verb)
    for row in BAD:
        assert all(np.isnan(a).all() for a in figures(verb(row, on_invalid="nan")))
        with pytest.raises(npri.InputError):
            verb(row)


@pytest.mark.slow
@pytest.mark.parametrize("name", VERBS)
def test_every_verb_traced(name, x64):
    verb = VERBS[name]
    found = jax.jit(functools.partial(verb, on_invalid="nan"))(BATCH)
    assert_only_the_ends_are_valid(found, verb)


@pytest.mark.parametrize("case", oracle.CASES, ids=str)
def test_every_index(case):
    verb = functools.partial(npri.estimate, case.index)
    assert_only_the_ends_are_valid(verb(BATCH, on_invalid="nan"), verb)


@pytest.mark.parametrize("name", [name for name in VERBS if name != "in clusters"])
@pytest.mark.parametrize("length", [0, 1])
def test_samples_that_are_all_too_short(name, length):
    for figure in figures(VERBS[name](np.ones((3, length)), on_invalid="nan")):
        assert len(figure) == 3
        assert np.isnan(figure).all()


def test_an_axis_that_is_too_short_under_tracing():
    lenient = functools.partial(npri.estimate, npri.MthGini(3), on_invalid="nan")
    assert_array_equal(jax.jit(lenient)(jnp.ones((3, 2))), [np.nan] * 3)
    slopes = jax.grad(lambda x: jnp.nansum(lenient(x)))(jnp.ones((3, 2)))
    assert_array_equal(slopes, 0)


CLUSTERS = np.arange(N) // 5
FEW = np.arange(N) < 1
FAULTS = {
    "a zero in a logarithm": (npri.MeanLogDeviation(), with_first(0), {}),
    "no finite ratio": (npri.Palma(), GOOD * (GOOD > 4), {}),
    "debts outweigh": (GINI, with_first(-99), {"allow_negative": True}),
    "all omitted": (GINI, GOOD * np.nan, {"nan_policy": "omit"}),
    "no weight": (GINI, GOOD, {"weights": np.zeros(N)}),
    "a negative weight": (GINI, GOOD, {"weights": with_first(-1)}),
    "a fraction of a count": (GINI, GOOD, {"counts": GOOD}),
    "a small domain": (GINI, GOOD, {"domain": FEW}),
    "an empty domain": (GINI, GOOD, {"domain": FEW & False, "clusters": CLUSTERS}),
    "one cluster": (GINI, GOOD, {"domain": CLUSTERS == 0, "clusters": CLUSTERS}),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("method", ["jackknife", "percentile"])
def test_other_faults_of_a_sample(name, method):
    index, x, options = FAULTS[name]
    interval = functools.partial(
        npri.confidence_interval, index, x, method=method, n_resamples=19, **options
    )
    with pytest.raises(npri.InputError):
        interval()
    assert all(np.isnan(a).all() for a in figures(interval(on_invalid="nan")))


def test_a_bad_weight_outside_a_domain_does_no_harm(x64):
    weights = with_first(-1)
    masks = np.arange(N) >= np.array([[1], [2], [0]])
    expected = [npri.estimate(GINI, GOOD[k:], weights=weights[k:]) for k in (1, 2)]

    def of_domains(masks, **options):
        return npri.estimate(GINI, GOOD, weights=weights, domain=masks, **options)

    assert_allclose(of_domains(masks[:2]), expected)
    assert_allclose(of_domains(masks, on_invalid="nan"), [*expected, np.nan])
    assert_allclose(jax.jit(of_domains)(masks), [*expected, np.nan])


def test_faults_of_the_call_are_still_errors():
    lenient = functools.partial(npri.standard_error, GINI, BATCH, on_invalid="nan")
    with pytest.raises(npri.InputError, match="weights has shape"):
        lenient(weights=[1, 2])
    with pytest.raises(npri.InputError, match="single sampling unit"):
        lenient(strata=FEW)
    with pytest.raises(npri.InputError, match="on_invalid must be one of"):
        npri.estimate(GINI, GOOD, on_invalid="omit")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "index"),
    [
        (npri.estimate, GINI),
        (npri.estimate, npri.Power(1.7)),
        (npri.estimate, npri.Palma()),
        (npri.standard_error, npri.Palma()),
        (
            npri.estimate,
            npri.CustomFunctional(
                lambda x, p: jnp.log(p @ x) - p @ jnp.log(x), takes_zeros=False
            ),
        ),
    ],
    ids=["gini", "power", "palma", "palma's error", "custom"],
)
def test_an_invalid_row_adds_nothing_to_any_gradient(verb, index, x64):
    # The Palma of the added row is infinite, though its values are valid.
    batch = np.vstack([BATCH, GOOD * (GOOD > 4)])
    is_valid = np.isfinite(verb(index, batch, on_invalid="nan"))

    def loss(index, x, weights, **options):
        # The square sends NaN back to each invalid row.
        return jnp.nanmean(verb(index, x, weights=weights, **options) ** 2)

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)), static_argnames="on_invalid")
    weights = np.linspace(1, 2, N)
    on_index, on_x, on_weights = gradient(index, batch, weights, on_invalid="nan")
    assert_array_equal(np.asarray(on_x)[~is_valid], 0)
    found = on_index, np.asarray(on_x)[is_valid], on_weights
    expected = gradient(index, batch[is_valid], weights)
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(one, other, rtol=1e-10, atol=1e-14, equal_nan=False)
