"""What the library handles once for all indices, tried on each of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._core.protocol.functional import Facts
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._indices.base import BUILT_IN, reading_of
from npri_jax._study.plan.forms import parse_index
from tests.support.oracle import (
    CASES,
    ONE_OF_EACH,
    Case,
    definition,
    jackknife_error,
    reported,
    tiered,
)


class SquaredRatios(PlugIn):
    """As a newcomer would write it, with no thought for a mean of zero."""

    def value(self, sample):
        ratios = sample.x / sample.mean[..., None]
        return (sample.every_mass * ratios**2).sum(-1) / sample.total_mass[..., 0]


class SecondMoment(npri.Index):
    def __str__(self):
        return "second-moment"

    def _functional(self):
        return SquaredRatios(facts=Facts(takes_zeros=True, moments=(1.0, 2.0)))


UNGUARDED = Case(SecondMoment(), None, 1, formula=lambda r, mean: mean(r**2))
TAKING_ZEROS = [UNGUARDED, *(case for case in CASES if case.takes_zeros)]
ONE_HOLDER = np.array([0.0, 0, 0, 0, 0, 2])
PAIRS = np.arange(6) // 2

each_that_takes_zeros = pytest.mark.parametrize("case", tiered(TAKING_ZEROS), ids=str)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:tests")


def literal(case, x):
    """Zeros alone count as perfectly equal."""
    return definition(case, x if np.any(x) else np.ones(len(x)))


@each_that_takes_zeros
def test_a_deletion_that_leaves_only_zeros(case):
    expected = jackknife_error(lambda x, _: literal(case, x), ONE_HOLDER)
    assert_allclose(npri.standard_error(case.index, ONE_HOLDER), expected, atol=1e-12)


@each_that_takes_zeros
def test_a_cluster_whose_deletion_leaves_only_zeros(case):
    left = np.array([literal(case, ONE_HOLDER[unit != PAIRS]) for unit in range(3)])
    found = npri.standard_error(case.index, ONE_HOLDER, clusters=PAIRS)
    assert_allclose(found, np.sqrt(2 * left.var()), atol=1e-12)


@each_that_takes_zeros
@pytest.mark.parametrize("method", ["percentile", "studentized"])
def test_resamples_of_zeros(case, method):
    """A resample is known by how often it draws the one holder."""
    options = {"method": method, "n_resamples": 39, "key": 0}
    found = npri.confidence_interval(case.index, ONE_HOLDER, **options)
    # The richest sixth's share tells those counts, as one key gives the same draws.
    shares = npri.confidence_interval(npri.Share(5 / 6, 1), ONE_HOLDER, **options)
    holders = np.round(1 / shares.replicates).astype(int) % 6
    assert 0 in holders
    expected = [literal(case, 2.0 * (np.arange(6) < count)) for count in holders]
    assert_allclose(found.replicates, expected, atol=1e-12)
    assert np.isfinite([found.low, found.high]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [UNGUARDED, *(case for case in ONE_OF_EACH if case.takes_zeros)], ids=str
)
def test_resamples_of_zeros_under_jit_spoil_no_gradient(case, x64):
    def mean_replicate(x):
        options = {"method": "percentile", "n_resamples": 19, "key": 0}
        return npri.confidence_interval(case.index, x, **options).replicates.mean()

    value, slopes = jax.jit(jax.value_and_grad(mean_replicate))(ONE_HOLDER)
    # A function of a user's takes a tiny number for zero.
    assert_allclose(value, mean_replicate(ONE_HOLDER), atol=1e-9)
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize("case", tiered([UNGUARDED, *CASES]), ids=str)
def test_a_constant_sample_has_no_error(case):
    x = np.full(6, 0.1)
    expected = reported(case.index, definition(case, x))
    assert_allclose(npri.estimate(case.index, x), expected, atol=1e-14)
    assert npri.standard_error(case.index, x) == 0


def test_every_built_in_index_has_a_definition_to_be_held_to():
    """Those of rank have theirs in `literal_ranks.py`."""
    defined = {str(case).partition(":")[0] for case in CASES}
    # The example in CONTRIBUTING.md adds a name, if it has run in this process.
    names = {
        n for n, make in BUILT_IN.items() if make.__module__.startswith("npri_jax")
    }
    assert names - defined == {"concentration", "quantile-ratio"}


def test_every_public_index_has_a_text_form_and_a_reading():
    public = [getattr(npri, name) for name in npri.__all__]
    classes = {c for c in public if isinstance(c, type) and issubclass(c, npri.Index)}
    indices = [case.index for case in CASES if "custom" not in str(case)]
    indices += [npri.Concentration(), npri.QuantileRatio(0.9, 0.1)]
    own = {npri.Index, npri.Custom, npri.CustomFunctional}
    assert set(map(type, indices)) == classes - own
    for index in indices:
        again = parse_index(str(index))
        assert (type(again), str(again)) == (type(index), str(index))
        assert reading_of(index).endswith(".")
